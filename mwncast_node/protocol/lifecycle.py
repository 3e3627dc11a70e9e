"""A state that changes only as a table of transitions allows."""

from collections.abc import Mapping
from enum import Enum
from typing import Generic, TypeVar

S = TypeVar("S", bound=Enum)
T = TypeVar("T", bound=Enum)


class Lifecycle(Generic[S, T]):
    """`transitions` gives, for each state, the state to which each possible trigger leads."""

    def __init__(self, transitions: Mapping[S, Mapping[T, S]], initial: S) -> None:
        self._transitions = transitions
        self._state = initial

    @property
    def state(self) -> S:
        return self._state

    def allows(self, trigger: T) -> bool:
        return trigger in self._transitions[self._state]

    def fire(self, trigger: T) -> None:
        if not self.allows(trigger):
            raise RuntimeError(f"{trigger} cannot happen in {self._state}")
        self._state = self._transitions[self._state][trigger]
