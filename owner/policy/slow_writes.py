"""Warns of the rules that make every write to a large document read all of it. See `locality.py`."""

from collections.abc import Iterator
from itertools import islice

from lxml import etree

from ...common.xml.reading import serialize
from . import locality
from .access import Access, Document
from .findings import Kind
from .model import PolicyBase, Rule
from .writers import is_writer

_NOTICEABLE_BYTES = 1_000_000


def slow_write_warnings(
    base: PolicyBase, document: Document, accesses: list[Access]
) -> Iterator[tuple[Rule, Kind, str]]:
    if not any(map(is_writer, accesses)) or not (names := _open_names(document.tree)):
        return
    rules = [rule.as_written for rule in base.rules_on(document.id, document.doctype, document.tree)]
    slow = [rule for rule in dict.fromkeys(rules) if not locality.is_local(rule.path, names)]
    for rule in slow if slow and len(serialize(document.tree)) >= _NOTICEABLE_BYTES else ():
        yield (
            rule,
            "slow-writes",
            f"can depend on other records than the one it selects in, so a write to {document.id} reads all of it; "
            "step and test only downward, from an element that has the record's name",
        )


def _open_names(tree: etree._ElementTree) -> frozenset[str]:
    names, pending = set(), [tree.getroot()]
    for element in pending:
        if next(islice(element.iter(), locality.WHOLE_NODES, None), None) is not None:
            names.add(etree.QName(element).localname)
            pending += element.iterchildren(etree.Element)
    return frozenset(names)
