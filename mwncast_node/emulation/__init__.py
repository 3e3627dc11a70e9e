"""Lossy links and a single radio, emulated at the node that receives.

Every frame really arrives, over loopback or in virtual time. An `EmulatedEndpoint` wraps the real one and
masks out what the topology's links would have lost, and what a radio tuned elsewhere would have missed.
Each link's losses are a pure function of the seed and the slot (`links`), so no node need tell another, and
the simulator drops the same frames. The protocol never sees the topology.

That is the paper's model, in which each channel has unlimited air of its own. The other model is one 802.11
channel for all: `phy` has its timing and errors, `medium` its queues, carrier sense and collisions, and
`airtime` counts who used it. Virtual time runs one medium, and daemons a copy each (`shared_endpoint`).
"""
