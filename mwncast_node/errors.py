"""The errors that a user can expect, sorted by whose fault they are."""


class MwncastError(Exception):
    """Something went wrong that one line can explain. `advice` says what to do about it."""

    def __init__(self, *args: object, advice: str | None = None) -> None:
        super().__init__(*args)
        self.advice = advice

    @property
    def problem(self) -> str:
        """The message without the advice."""
        return super().__str__()

    def __str__(self) -> str:
        return f"{self.problem}; {self.advice}" if self.advice else self.problem


class InputError(MwncastError, ValueError):
    """A bad argument or input file. Commands exit 2."""


class TransferError(MwncastError):
    """A transfer cannot finish. Commands exit 1."""
