"""Tells on which documents it matters that a set of values for the policy's variables has come or gone.

A *combination* is the rules that some subscriber holds, with the values of those that are members. On one document only
the members whose values it compares can count, so most combinations fall on it just as another does. Its examination
depends only on the distinct ways in which they fall.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property
from hashlib import sha256

from ...common.pages.packing import pack, unpack
from ..policy.model import Rule
from ..policy.variables import Values
from ..store.members import codes_of
from ..store.mentions import split

Member = tuple[str, Values]  # a family's Id, and values
Kind = tuple[str, ...]  # the Ids of the rules, whatever the values
Combination = tuple[Kind, tuple[Member, ...]]


class Combinations:
    """Those that have a member. Each of the others is a kind in itself."""

    def __init__(self, held: Iterable[tuple[Rule, ...]]) -> None:
        self._all: list[Combination] = sorted(
            (tuple(rule.id for rule in rules), members)
            for rules in held
            if (members := tuple((rule.id, rule.values) for rule in rules if rule.family))
        )
        self.packed = pack(self._all)
        self._digests: dict[frozenset[Member], bytes] = {}

    def members_changed_since(self, packed: bytes) -> set[Member]:
        """On a document that compares none of these, the combinations fall as those did. The kinds must be the same."""
        old, found = unpack(packed, list[Combination]), set[Member]()
        for ours, theirs in ((self._all, old), (old, self._all)):
            peers = dict(reversed(theirs))
            for kind, members in set(ours).difference(theirs):
                found |= set(members).symmetric_difference(peers[kind])
        return found

    def digest_on(self, compared: bytes | None) -> bytes:
        """Of how they fall on a document with these codes. With None, any member may count."""
        if not self._all:
            return b""
        if compared is None:
            return self._whole_digest
        counting = frozenset(member for code in split(compared) for member in self._by_code.get(code, ()))
        if counting not in self._digests:
            touched = [self._all[place] for place in {place for each in counting for place in self._places[each]}]
            ways = {(kind, tuple(filter(counting.__contains__, members))) for kind, members in touched}
            sizes = Counter(kind for kind, _ in touched)
            wholly_touched = [kind for kind in sorted(sizes) if sizes[kind] == self._sizes[kind]]
            self._digests[counting] = sha256(pack([sorted(ways), wholly_touched])).digest()
        return self._digests[counting]

    @cached_property
    def _whole_digest(self) -> bytes:
        return sha256(self.packed).digest()

    @cached_property
    def _sizes(self) -> Counter[Kind]:
        return Counter(kind for kind, _ in self._all)

    @cached_property
    def _places(self) -> dict[Member, list[int]]:
        places = defaultdict(list)
        for place, (_, members) in enumerate(self._all):
            for member in members:
                places[member].append(place)
        return places

    @cached_property
    def _by_code(self) -> dict[bytes, list[Member]]:
        by_code = defaultdict(list)
        for member in self._places:
            for code in codes_of(*member):
                by_code[code].append(member)
        return by_code
