"""The typer commands: parse the flags, call the library, show the result.

`main` assembles the commands and is the one place where an expected error becomes a line of text and an exit
code: 2 for bad input, 1 for a failed transfer. Flags that several commands take are declared once, in
`options`. `nodes` has `source`, `relay` and `receiver`; `running` runs them on an event loop and passes their
events to `display` and `metrics`. Results go to standard output, and everything else to standard error.

Each command imports what it needs inside its function, so that `--help` and the daemons start without loading
numpy, scipy or matplotlib.
"""
