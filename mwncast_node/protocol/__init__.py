"""The protocol, with no I/O inside: datagrams and the time go in; datagrams, events and a deadline come out.

A node is an `Endpoint` around a `Machine`, which is a `Source` or a `Receiver`. Nothing here touches a
socket, a clock, a file or global random state, so the daemons and the virtual-time network run the very
same code.

Each machine has two halves. The data plane (`dataplane/`) does whatever must be done for every datagram,
and decides nothing. The control plane (`source/`, `receiver/`) sees only control frames, sets the data
plane's bounds and schedule, and reads its counters. Every timeout is in `params`, and every timer in
`timers`.
"""
