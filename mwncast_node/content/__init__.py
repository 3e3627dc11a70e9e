"""Files and folders as the run of bytes that the protocol carries.

The protocol knows nothing of files. It moves one numbered run of bytes, the *content*, which has three parts:
the *manifest* (names, sizes and times), the *payload* (every file's bytes, end to end) and the *digests* (a
SHA-256 for each file). The digests come last so that the source can send while it is still hashing.

`send` turns paths into content, and `receive` turns content back into files. Neither imports the other. They
share `manifest` (the format and its limits) and `disk` (system calls). `keys` reads and writes key files.
"""
