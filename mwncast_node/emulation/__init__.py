"""Lossy links and a single radio, emulated at the node that receives."""
