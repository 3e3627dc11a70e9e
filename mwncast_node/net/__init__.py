"""Sockets, link emulation, and the asyncio loop that drives a state machine."""
