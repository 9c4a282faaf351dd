"""What the secure structure, with the maps that hang from it, can tell a subject about the nodes on some steps.

The publisher answers a survey's questions from its pages, and sends a proof of each answer. The subject asks the same
questions of those proofs. So every number that comes out of here is signed, and is a count of the subject's own static
view. A survey that cannot tell says so, and never guesses.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from .anchors import Step
from .demands import Demand, Descent
from .digests import hashed_name
from .marks import ELEMENT, RESTRICTED, Sight
from .orders import Index, Span
from .structure import PathNode

Obstacle = Literal["unindexed", "mixed", "restricted", "repeated", "non-number", "empty", "folded", "user"]


class CannotTellError(Exception):
    """The counts that are signed do not answer this question."""

    def __init__(self, obstacle: Obstacle) -> None:
        self.obstacle = obstacle


class Evidence(Protocol):
    def count(self, path: PathNode, value: str) -> int: ...

    def index(self, path: PathNode) -> Index | None: ...

    def within(self, index: Index, span: Span) -> Mapping[str, int]:
        """The count under each key in the span."""


@dataclass(frozen=True)
class Survey:
    top: PathNode
    descent: Descent
    evidence: Evidence

    def sight(self, path: PathNode) -> Sight:
        return self.descent.viewer.sight(path.marks)

    def elements(self, start: PathNode, steps: Sequence[Step], *, exact: bool = False) -> list[PathNode]:
        """The path nodes of the elements that the steps lead to. With `exact`, they stand for no other element."""
        paths = [start]
        for step in steps:
            named = self.step(paths, step)
            if exact and step.name == RESTRICTED:  # a $USER rule may show such an element under its own name
                raise CannotTellError("restricted")
            if exact and any(count < path.count for path, count in named.items()):
                raise CannotTellError("folded")
            paths = list(named)
        return paths

    def step(self, starts: Iterable[PathNode], step: Step) -> dict[PathNode, int]:
        """Each path node that one step leads to, and how many of its elements have the step's name."""
        counts = {path: self._count_named(path, step.name) for path in self._below(starts, step.descendant)}
        return {path: count for path, count in counts.items() if count}

    def index(self, path: PathNode) -> Index:
        """Only a reader may open an index."""
        if self.sight(path) != Sight.READ:
            raise CannotTellError("restricted")
        if (index := self.evidence.index(path)) is None:
            raise CannotTellError("unindexed")
        return index

    def count(self, demand: Demand) -> int:
        path, value = demand
        if isinstance(value, Span):
            return sum(self.evidence.within(self.index(path), value).values())
        return path.count if value is None else self.evidence.count(path, value)

    def _below(self, starts: Iterable[PathNode], any_depth: bool) -> Iterator[PathNode]:
        pending = list(starts)
        given = set(pending)
        for parent in pending:
            for path in self.descent.children(parent, ELEMENT):
                yield path
                if any_depth and path not in given:
                    pending.append(path)

    def _count_named(self, path: PathNode, name: str | None) -> int:
        if name is None:
            return path.count
        if self.sight(path) == Sight.RESTRICTED:
            return path.count if name == RESTRICTED else 0
        if path.name:
            return path.count if path.name == hashed_name(name) else 0
        return self.evidence.count(path, name)


def lineage(path: PathNode) -> Iterator[PathNode]:
    """A path node and those above it, but for the document's."""
    while path.parent:
        yield path
        path = path.parent


def depth_of(path: PathNode) -> int:
    return sum(1 for _ in lineage(path))
