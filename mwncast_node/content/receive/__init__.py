"""Files at a receiver: staging, verifying, resuming and placing them."""
