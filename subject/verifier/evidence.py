"""Answers a survey's questions from the proofs in a reply's `Narrowing`. This is the rest of step 5.

Each proof is filed under the digest that it leads to, and is found only by a digest that is already known to be
signed. So a false proof is never found, a missing one fails the reply, and their order does not matter.
"""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

from ...common.errors import IncompleteError, TamperedError
from ...common.proof import digests
from ...common.proof.access import Viewer
from ...common.proof.anchors import Option
from ...common.proof.demands import Demands
from ...common.proof.maps import check_entry
from ...common.proof.narrowing import Narrowed, narrow
from ...common.proof.orders import INDEX_KEY, Index, Span
from ...common.proof.structure import PathNode
from ...common.proof.survey import CannotTellError
from ...common.proof.users import Trail
from ...common.xml import wire
from .ranges import check_range


def check_narrowing(
    element: Element, options: Sequence[Option], basic: Demands, structure: PathNode, viewer: Viewer, trail: Trail
) -> Narrowed:
    try:
        return narrow(options, basic, structure, viewer, trail, _Proofs(element))
    except CannotTellError as error:
        raise IncompleteError(
            f"the reply rests on signed counts that are not exact for this query and subject ({error.obstacle})"
        ) from None


class _Proofs:
    def __init__(self, element: Element) -> None:
        self._entries: dict[tuple[str, str], str | None] = {}  # by a path node's `values`, and a key
        self._indexes: dict[str, Index] = {}  # by the entry that commits to each
        self._ranges: dict[tuple[bytes, Span], Element] = {}
        self._checked: dict[tuple[bytes, Span], dict[str, int]] = {}
        for proof in element:
            if proof.tag == "Index":
                numbers = (wire.number(wire.field(proof, name)) for name in ("shared", "nan"))
                index = Index(wire.decode(wire.field(proof, "root")), *numbers)
                self._indexes[index.entry] = index
            elif proof.tag == "Range":
                span = Span(wire.field(proof, "low"), wire.field(proof, "high"))
                self._ranges[wire.decode(wire.field(proof, "root")), span] = proof
            else:
                self._file_lookup(wire.expect(proof, "Lookup"))

    def count(self, path: PathNode, value: str) -> int:
        return int(self._entry(path, digests.value_key(value), f"the count of the value {value[:80]!r}") or 0)

    def index(self, path: PathNode) -> Index | None:
        entry = self._entry(path, INDEX_KEY, "whether there is an index")
        if entry is not None and entry not in self._indexes:
            raise IncompleteError("the reply does not show the index that the owner signed")
        return None if entry is None else self._indexes[entry]

    def within(self, index: Index, span: Span) -> dict[str, int]:
        key = index.root, span
        if key not in self._ranges:
            raise IncompleteError("the reply does not prove which values lie in the query's range")
        if key not in self._checked:
            self._checked[key] = check_range(self._ranges[key], span, index.root)
        return self._checked[key]

    def _file_lookup(self, lookup: Element) -> None:
        (entry,), key = wire.children(lookup, "Entry"), wire.field(lookup, "key")
        if len(key) != len(INDEX_KEY) or key.strip("0123456789abcdef"):
            raise TamperedError(f"{key[:48]!r} is not a key of a value tree")
        root, held = check_entry(entry, key)
        self._entries[digests.values_digest(wire.decode(wire.field(lookup, "s"), digests.SALT_BYTES), root), key] = held

    def _entry(self, path: PathNode, key: str, what: str) -> str | None:
        if (path.values, key) not in self._entries:
            raise IncompleteError(f"the reply does not prove {what} from the signed value tree")
        return self._entries[path.values, key]
