"""The control plane of receivers and relays.

A `Receiver` (`machine`) waits for an announcement that it wants (`admission`), and takes part in that
transfer through a `Session`, whose one outcome goes in the `OutcomeLog`. The session's life is the table in
`states`, and `departure` says when it fails and when it may leave. It follows the announcements, tells the
data plane when to give a packet up (`expiry`), passes decoded packets on to the disk or a stream
(`reassembly`), and tells the source what it lacks (`reports`), through a relay if need be (`neighbours`).

A relay is a receiver whose session also has a `Forwarder` (`forwarding`), which passes control frames on.
The symbols that a relay sends are chosen in `dataplane/recoder.py`.
"""
