"""Files at a receiver: staging, verifying, resuming and placing them.

Ranges of the content arrive in any order. `store` accepts them on the event loop without blocking and queues
them for a worker thread. There `writer` sorts each range: manifest and digests are kept in memory, and
payload goes to `staging`, which writes it to hidden files and hashes them. Payload that arrives before the
manifest waits in `spool`. `journal` records which ranges are on the disk, so that a later run can resume.

When the manifest arrives, `names` tries every name on the real file system, and `space` finds room. `claims`
orders the transfers that one receiver has open at once.

A file whose digest does not match is erased and reported as missing, so the protocol fetches it again. Only
when every file is verified does `destination` rename them to their final names.
"""
