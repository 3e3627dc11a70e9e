"""Families of transfers in virtual time, from which the manual's figures come. Tests run samples of them."""
