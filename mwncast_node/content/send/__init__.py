"""Files at the source: finding, reading and hashing them.

`scan` walks the paths once and records a fingerprint of each file. `reader` then serves any range of the
content on demand, from what the thread of `read_ahead` has fetched, while another thread hashes the files.
Every read from the disk is checked against the fingerprint, so a file that changes ends the transfer instead
of reaching the receivers half old and half new.
"""
