"""The forms that a topology file takes. `planning.files` is the way in."""
