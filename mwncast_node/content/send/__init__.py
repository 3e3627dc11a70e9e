"""Files at the source: finding, reading and hashing them."""
