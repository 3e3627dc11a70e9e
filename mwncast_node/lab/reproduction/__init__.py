"""The paper's experiments run again: its figures, their data, and a verdict on each of its claims."""
