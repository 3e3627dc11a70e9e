"""The errors that a user can expect, sorted by whose fault they are."""


class MwncastError(Exception):
    """Something went wrong that one line can explain."""


class InputError(MwncastError, ValueError):
    """A bad argument or input file. Commands exit 2."""


class TransferError(MwncastError):
    """A transfer cannot finish. Commands exit 1."""
