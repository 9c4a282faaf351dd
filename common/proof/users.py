"""The user map says where each user's $USER rules reach in one document.

Such rules leave no marks, so that a new subscriber needs nothing signed again. The owner lists their reaches instead,
and a subject is shown its whole entry or proof that it has none. So no node that these rules add can be left out.

An entry is a list of trails. A trail is `flags:rank:identity:identity…`, from the root element down to a node that
the rule reaches. Flag `c` carries the reach on to all beneath it; `b` gives the bare name of each element above.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from .digests import OpenCommitment, commitment, map_key
from .marks import BARE, Reach


@dataclass
class Trail:
    """A node on one of the subject's trails. The top one stands for the document node."""

    reaches: set[Reach] = field(default_factory=set)
    cascades: set[Reach] = field(default_factory=set)
    children: dict[str, "Trail"] = field(default_factory=dict)

    def add(self, rule: int, trails: Iterable[str]) -> None:
        for text in trails:
            flags, rank, *identities = text.split(":")
            node = self
            for identity in identities:
                if "b" in flags:
                    node.reaches.add(Reach(rule, BARE))
                node = node.children.setdefault(identity, Trail())
            (node.cascades if "c" in flags else node.reaches).add(Reach(rule, int(rank)))

    def identities(self) -> set[str]:
        """Of all the nodes beneath this one."""
        nodes = [self]
        for node in nodes:
            nodes += node.children.values()
        return {identity for node in nodes for identity in node.children}


def user_key(token: str, document_id: str, rule: int) -> str:
    return map_key("user", token, document_id, str(rule))


def user_value(token: str, trails: Iterable[str]) -> str:
    return commitment("user", token, *trails)


def open_user_value(token: str) -> OpenCommitment:
    return OpenCommitment("user", token)
