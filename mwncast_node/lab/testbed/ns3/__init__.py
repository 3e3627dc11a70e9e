"""Real programs on one 802.11 channel that ns-3 simulates.

ns-3 is under the GPL, so it runs as a separate program that `build` compiles on the user's machine. `cell.h`
makes the stations and their links, and `live.cc` gives each station a tap device in a network namespace.
`channel` starts that program and counts what goes on the air, and `engine` runs the testbed's daemons on it.

A simulator that falls behind the clock looks like a queue, and a node that waits for the CPU like a slow
link. So the nodes run on the simulator's clock, through the preloaded `clock.c`. It ticks no faster than
real time, and stands still while the simulator or a node has work to do. A busy host makes a run take longer,
and changes little else. For the same reason a run says nothing about the nodes' own speed.
"""
