"""The work for each datagram."""
