"""The source's control plane.

The source (`machine`) goes through the table in `states`. It waits for nodes (`join`), and keeps what they
report in a `MemberTable` (`members`). It sends only the bytes that some node lacks (`send_queue`), at a rate
that the user or the reports set (`send_rate`), and tells nodes how often to report (`report_interval`).

From the members' links, `replanner` works out who relays and how fast the window moves, off the event loop.
`epochs` puts each new plan in force at an agreed slot, and `announcer` tells the nodes all of this, over and
over, since any frame may be lost. `eviction` drops nodes that cannot be served, and `summary` says how it
went.
"""
