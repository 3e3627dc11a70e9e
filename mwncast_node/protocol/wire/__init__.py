"""What travels between nodes, and how it is written and read."""
