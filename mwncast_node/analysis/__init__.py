"""Loss, delay and cost models, and the choice of window and speed."""
