"""Picks the cheapest option of each choice in a plan, and proves what the picks rest on.

No answer depends on a pick, but a pick is seen. So costs are reckoned only from counts that the subject may see, and
from the shape of what it could be sent. They are in nodes, and rough.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, islice
from typing import NamedTuple, cast

from ..errors import InputError
from ..pages.page import PageReader, Position
from ..proof.access import Viewer
from ..proof.anchors import Anchor, AnyAnchor, Choice, CountOf, Few, Option, Passing, options_of
from ..proof.demands import Demands, resolve
from ..proof.lifts import OWN_SUBTREE
from ..proof.marks import ELEMENT
from ..proof.narrowing import Narrowed, basic_anchors, narrow
from ..proof.structure import PathNode
from ..proof.survey import CannotTellError, Obstacle, lineage
from ..proof.users import Trail
from .evidence import PageEvidence, TooManyError
from .scouting import scout
from .snapshot import SignedDocument
from .widening import record_sizes

_PROOF_NODES = 12  # the stubs on the way to one node weigh about as much as this many nodes
_BYTES_PER_NODE = 2  # at least, in any reply
# A plan that opens this share of a large view's small records is not even tried.
_MOST, _LARGE_VIEW_NODES, _RECORD_NODES, _SMALL_RECORD_BYTES, _SAMPLED_RECORDS = 0.9, 10_000, 64, 1024, 256


class _Estimate(NamedTuple):
    cost: float
    obstacles: Sequence[Obstacle] = ()


class Chooser:
    """For one request."""

    def __init__(self, document: SignedDocument, viewer: Viewer, trail: Trail, read: PageReader) -> None:
        self.document, self.viewer, self.trail, self._read = document, viewer, trail, read
        self._estimates: dict[Option, _Estimate] = {}
        self._picks: dict[AnyAnchor, Option] = {}

    def choose(self, plan: Sequence[AnyAnchor]) -> str:
        """As a reply's `choices`."""
        taken = {anchor for anchor in plan if not isinstance(anchor, Choice)}
        choices = [anchor for anchor in plan if isinstance(anchor, Choice)]
        for choice in choices:
            pick = next((option for option in choice.options if option in taken), None)
            self._picks[choice] = pick = pick or self._cheapest(choice.options)
            taken.add(pick)
        return " ".join(str(choice.options.index(self._picks[choice])) for choice in choices)

    def prove(self, options: Sequence[Option], basic: Demands, positions: list[Position]) -> tuple[Narrowed, str]:
        """Adds to `positions`. Also gives the proofs, as XML."""
        evidence = self._evidence
        evidence.proofs, evidence.most = {}, math.inf
        try:
            narrowed = self._narrow(options, basic)
        except CannotTellError as error:
            raise InputError(f"the plan has an anchor that cannot be proved here ({error.obstacle})") from None
        proofs = "".join(evidence.proofs)
        for demand in narrowed.counts:
            positions += evidence.positions(demand)
        for end in narrowed.ends:
            positions += scout(end, self.document, self.viewer, self._read, math.inf)
        return narrowed, proofs

    def obstacles(self, plan: Sequence[AnyAnchor]) -> str:
        """For `--explain`: why options could not narrow the plan, unless another did. Each is `number:obstacle`."""
        numbered = enumerate((anchor, option) for anchor in plan for option in options_of(anchor))
        found = (
            f"{number}:{obstacle}"
            for number, (anchor, option) in numbered
            if _narrows(option) and not self._narrowed_by(self._picks.get(anchor, option))
            for obstacle in self._estimate(option, 0).obstacles
        )
        return " ".join(dict.fromkeys(found))

    def view_outweighs(self, size: int) -> bool:
        """Whether the whole view surely takes more bytes than this."""
        if self._visible[self.document.structure.top] * _BYTES_PER_NODE > size:
            return True
        sizes = record_sizes(self._read, self.document.head.content_page, self.document.table, self.viewer)
        return any(total > size for total in accumulate(sizes))

    def opens_most_records(self, options: Sequence[Option]) -> bool:
        """Whether the whole view is so likely to be the smaller reply that the other is not worth cutting."""
        untested = [anchor for anchor in basic_anchors(options) if anchor.test is None]
        if not untested or (total := self._visible[self.document.structure.top]) < _LARGE_VIEW_NODES:
            return False
        opened: dict[PathNode, float] = {}
        for (path, value), lift in resolve(untested, self.document.structure.top, self.viewer).lifts.items():
            small = [above for above in lineage(path) if self._size(above) <= _RECORD_NODES]
            if value is None and (small or lift >= OWN_SUBTREE):
                record = small[-1] if small else path
                opened[record] = max(opened.get(record, 0), self._size(record) * min(path.count, record.count))
        if sum(opened.values()) < _MOST * total:
            return False
        sizes = record_sizes(self._read, self.document.head.content_page, self.document.table, self.viewer)
        sample = list(islice(sizes, _SAMPLED_RECORDS))
        return sum(sample) <= _SMALL_RECORD_BYTES * len(sample)

    @cached_property
    def _evidence(self) -> PageEvidence:
        return PageEvidence(self.document.structure, self._read)

    @cached_property
    def _visible(self) -> dict[PathNode, int]:
        return self.document.visible_nodes(self.viewer)

    def _size(self, path: PathNode) -> float:
        """Of one of its nodes, with all beneath it."""
        return self._visible[path] / path.count

    def _narrow(self, options: Sequence[Option], basic: Demands) -> Narrowed:
        return narrow(options, basic, self.document.structure.top, self.viewer, self.trail, self._evidence)

    def _narrowed_by(self, pick: Option) -> bool:
        return _narrows(pick) and not self._estimate(pick, 0).obstacles

    def _cheapest(self, options: Sequence[Option]) -> Option:
        """Ranges and ends take long to measure, so they come last and are measured only while they could still win."""
        best, least = options[-1], math.inf
        for option in sorted(options, key=lambda each: isinstance(each, Few) or bool(_span_of(each))):
            if (cost := self._estimate(option, least).cost) < least:
                best, least = option, cost
        return best

    def _estimate(self, option: Option, limit: float) -> _Estimate:
        if option not in self._estimates:
            self._evidence.most = math.inf if isinstance(option, CountOf) else limit / _PROOF_NODES
            try:
                self._estimates[option] = self._measure(option)
            except CannotTellError as error:
                self._estimates[option] = _Estimate(math.inf, [error.obstacle])
            except TooManyError:
                return _Estimate(math.inf)
        return self._estimates[option]

    def _measure(self, option: Option) -> _Estimate:
        basic = resolve(basic_anchors([option]), self.document.structure.top, self.viewer)
        narrowed, cost = self._narrow([option], basic), 0.0
        for demand, lift in narrowed.demands.lifts.items():
            path, value = demand
            count = narrowed.counts.get(demand, path.count)
            if demand in basic.lifts and value is not None:
                count = self._evidence.count(path, cast(str, value))
            taken = next(islice(lineage(path), lift - OWN_SUBTREE, None)) if lift >= OWN_SUBTREE else None
            cost += count * _PROOF_NODES + (min(count, taken.count) * self._size(taken) if taken else count)
        for end in narrowed.ends:
            cost += len(scout(end, self.document, self.viewer, self._read, self._evidence.most)) * _PROOF_NODES
            rows = sum(parent.count for parent in end.parents if parent) if end.few.siblings else 1
            largest = max(map(self._size, end.matches), default=0) if end.few.whole else 1
            cost += min(rows * end.few.count, sum(match.count for match in end.matches)) * largest
        if isinstance(option, Anchor) and option.test and any(path.kind == ELEMENT for path, _ in basic.lifts):
            return _Estimate(cost, ["mixed"])
        return _Estimate(cost, narrowed.obstacles)


def _narrows(option: Option) -> bool:
    return not isinstance(option, Anchor) or (option.test is not None and option.take != "search")


def _span_of(option: Option) -> object:
    return option.test.span if isinstance(option, Passing) else None
