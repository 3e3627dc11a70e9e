"""Moving window coding over GF(2^8)."""
