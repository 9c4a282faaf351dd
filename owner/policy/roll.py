"""All who read under a policy, in a form that need not list them.

A *cohort* is the readers who have the same rules and the same roles. Most questions about a policy need only the first
of each cohort, and those whom a document names.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from heapq import merge
from itertools import islice, tee
from typing import Self

from .model import ANONYMOUS, Subscriber


class Names:
    """Names that are fetched when they are first wanted, and only as far as they are."""

    def __init__(self, names: Iterable[str]) -> None:
        self._start, _ = tee(names)

    def __iter__(self) -> Iterator[str]:
        return copy(self._start)

    def __getitem__(self, place: int) -> str:
        return next(islice(self, place, None))


@dataclass(frozen=True, eq=False)
class Cohort:
    example: Subscriber
    """It has the cohort's rules and roles, but may have been left out of it."""
    names: Names | tuple[str]
    """In order. There is at least one, and any whom an expectation names is in a cohort alone."""

    @property
    def reader(self) -> Subscriber:
        """An expectation binds all of the cohort if it binds this one."""
        return replace(self.example, name=self.names[0])


@dataclass(frozen=True)
class Roll:
    cohorts: Sequence[Cohort]
    find: Callable[[Collection[str]], Mapping[str, Cohort]]
    """The cohort of each of some names that has one."""

    @classmethod
    def of(cls, readers: "Readers") -> "Roll":
        """Readers who are listed are each a cohort."""
        if isinstance(readers, Roll):
            return readers
        alone = {reader.name: Cohort(reader, (reader.name,)) for reader in readers}
        return cls(list(alone.values()), lambda names: {name: alone[name] for name in names if name in alone})

    def __add__(self, other: Self) -> "Roll":
        return Roll([*self.cohorts, *other.cohorts], lambda names: {**self.find(names), **other.find(names)})


Readers = Roll | Iterable[Subscriber]


def names_in(cohorts: Sequence[Cohort]) -> Names:
    """In order, with the anonymous reader last, so that a message names a subscriber where it can."""
    each = [cohort.names for cohort in cohorts]
    return Names(merge(*each, key=lambda name: (name == ANONYMOUS.name, name)) if each[1:] else each[0])
