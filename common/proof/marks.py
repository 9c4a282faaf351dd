"""Marks say which rules reach a node. With a subject's rule numbers, they decide whether it sees the node.

A node's parent hashes its marks beside its digest. So a reply can show the marks of a node that it leaves out, and
thereby prove that the subject may not see it, without showing anything of the node itself.
"""

from collections.abc import Iterable
from enum import IntEnum
from functools import cached_property
from typing import Literal, NamedTuple

Conflicts = Literal["deny", "last", "nearest"]

# The rank of a grant that reaches only an element's bare name: nearer than any depth.
BARE = 1 << 30

ELEMENT, ATTRIBUTE, TEXT, COMMENT, INSTRUCTION, RUN, GROUP = "e", "a", "t", "c", "p", "r", "g"
RESTRICTED = "RESTRICTED"


class Reach(NamedTuple):
    """A rule that reaches a node. `rank` is the depth of the nearest node that it selected, or BARE."""

    rule: int
    rank: int


class Sight(IntEnum):
    HIDDEN = 0
    RESTRICTED = 1
    READ = 2


class Claim(NamedTuple):
    """One rule's say on one privilege. `order` is its place in the policy base."""

    order: int
    rank: int
    grant: bool


def prevailing(conflicts: Conflicts, claims: Iterable[Claim]) -> Claim | None:
    """The claim that decides. None means that no rule applies, which denies."""
    if conflicts == "last":
        return max(claims, default=None)
    if conflicts == "nearest":
        return max(claims, key=lambda claim: (claim.rank, not claim.grant), default=None)
    return max(claims, key=lambda claim: not claim.grant, default=None)


class Marks(str):
    """Marks as they are written and hashed, such as `1,2:3,4^,~,?`. Each part is parsed once, when it is first needed.

    A group's marks are the set of its children's, each after a bar, such as `|1|1,2`.
    """

    @classmethod
    def of(cls, reaches: Iterable[Reach], maskable: bool, searchable: bool) -> "Marks":
        words = [
            f"{rule}^" if rank == BARE else f"{rule}:{rank}" if rank else str(rule) for rule, rank in sorted(reaches)
        ]
        return cls(",".join(words + ["~"] * maskable + ["?"] * searchable))

    @classmethod
    def of_group(cls, children: Iterable["Marks"]) -> "Marks":
        return cls("".join("|" + member for member in sorted({each for child in children for each in child.members})))

    @cached_property
    def members(self) -> tuple["Marks", ...]:
        """The marks of each kind of node that an item stands for: one for a node or a run, and a set for a group."""
        return tuple(map(Marks, self.split("|")[1:] if self.startswith("|") else [self]))

    @cached_property
    def reaches(self) -> tuple[Reach, ...]:
        reaches = []
        for word in self.split(","):
            if word.endswith("^"):
                reaches.append(Reach(int(word[:-1]), BARE))
            elif word not in ("", "~", "?"):
                rule, _, rank = word.partition(":")
                reaches.append(Reach(int(rule), int(rank or 0)))
        return tuple(reaches)

    @cached_property
    def maskable(self) -> bool:
        """Whether some subject may be shown the node as RESTRICTED."""
        return "~" in self

    @cached_property
    def searchable(self) -> bool:
        """Whether the node is an attribute that subjects may test without reading it."""
        return self.endswith("?")


NO_MARKS = Marks("")
