"""The paper's two artefacts as XML, for people to read: the security-enhanced document and the secure structure.

Their marks come from the signed pages. They leave out the salts, which only publishers need.
"""

import re
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.pages.head import Head, WholeStructure, unpack_head
from ...common.pages.items import AttributeItem, ElementItem, GroupItem, Item, RunItem
from ...common.pages.page import Branch, PageReader, Record
from ...common.proof.access import parse_policy
from ...common.proof.marks import ATTRIBUTE, BARE, ELEMENT, Marks
from ...common.proof.statements import Sign, Signed, load
from ...common.proof.structure import PathNode
from ...common.xml import wire
from ...common.xml.escape import escape_value
from ..store.documents import source_at
from ..store.pages import PageStore
from ..store.schema import editions

# In a run, "<" starts a tag or else a comment or an instruction, and quotes enclose attribute values.
_MARKUP = re.compile(r'<!--.*?-->|<\?.*?\?>|<([^/ >]+)((?: [^=]+="[^"]*")*)', re.DOTALL)
_ATTRIBUTE_NAME = re.compile(r' ([^=]+)="[^"]*"')


def export_artefact(db: sa.Connection, document_id: str, what: str, version: int | None) -> bytes:
    """`what` is "enhanced" or "structure". Only the published version has either."""
    row = db.execute(sa.select(editions).where(editions.c.id == document_id)).first()
    if row is None or version not in (None, row.version):
        source_at(db, document_id)
        raise InputError(f"that version of {document_id!r} is not signed; `proofpress owner publish` signs the newest")
    exporter = _Exporter(load(Sign, row.sign), unpack_head(row.head), PageStore(db, document_id, 0).read)
    return exporter.structure() if what == "structure" else exporter.enhanced(source_at(db, document_id, row.version))


class _Exporter:
    def __init__(self, sign: Signed[Sign], head: Head, read: PageReader) -> None:
        self._sign, self._head, self._read = sign, head, read
        self._policy = parse_policy(sign.body.policy)
        self._prefix = "pp"

    def enhanced(self, source: bytes) -> bytes:
        """`source` is consulted only for a prefix that it does not use."""
        while f"xmlns:{self._prefix}=".encode() in source:
            self._prefix += "p"
        parts: list[str] = []
        self._write(self._page_item(self._head.content_page, 0), "", parts)
        return self._artefact(
            "EnhancedDocument", f"<{self._prefix}:Document>{''.join(parts)}</{self._prefix}:Document>"
        )

    def structure(self) -> bytes:
        parts: list[str] = []
        self._write_paths(WholeStructure(self._head).top, "", parts)
        return self._artefact("SecureStructure", "\n".join(parts))

    def _artefact(self, name: str, content: str) -> bytes:
        p, rules = self._prefix, self._policy.rules
        start = f'<{p}:{name} xmlns:{p}="{wire.NAMESPACE}" format="{wire.FORMAT}" algorithms="{wire.ALGORITHMS}">'
        policy = f'<{p}:Policy rules="{self._policy}">{",".join(str(rule.number) for rule in rules)}</{p}:Policy>'
        return f"{start}\n{policy}\n<{p}:{self._sign.xml[1:]}\n{content}\n</{p}:{name}>".encode()

    def _page_item(self, page_id: int, marks: int) -> Item:
        body = self._read([page_id])[0].body
        if isinstance(body, Record):
            return body.item
        assert isinstance(body, Branch)
        items = [
            self._page_item(child, child_marks) for child, child_marks in zip(body.children, body.marks, strict=True)
        ]
        return ElementItem(marks, *body.element, items) if body.element else GroupItem(marks, items)

    def _write(self, item: Item, default: str, parts: list[str]) -> None:
        marks = self._head.marks[item.marks]
        if isinstance(item, RunItem):
            parts.append(_MARKUP.sub(lambda tag: tag[0] + self._in_run(tag, marks), item.xml))
        elif isinstance(item, GroupItem):
            for child in item.items:
                self._write(child, default, parts)
        elif isinstance(item, ElementItem):
            inner = item.default_namespace
            if inner is None:
                inner = default if ":" in item.name else item.namespace
            declared = f' xmlns="{escape_value(inner)}"' if inner != default else ""
            attributes = list(_attributes(item.items))
            parts.append(f"<{item.name}{declared}{item.declarations}")
            parts += [f' {attribute.name}="{escape_value(attribute.value)}"' for attribute in attributes]
            parts.append(self._configurations(marks, [self._head.marks[each.marks] for each in attributes]) + ">")
            self._write(GroupItem(item.marks, item.items), inner, parts)
            parts.append(f"</{item.name}>")
        elif not isinstance(item, AttributeItem):
            parts.append(item.xml)

    def _in_run(self, tag: re.Match[str], marks: str) -> str:
        names = [name for name in _ATTRIBUTE_NAME.findall(tag[2] or "") if name.partition(":")[0] != "xmlns"]
        return self._configurations(marks, [marks] * len(names)) if tag[1] else ""

    def _write_paths(self, parent: PathNode, indent: str, parts: list[str]) -> None:
        for path in parent.children.values():
            attributes = [child.marks for child in path.children.values() if child.kind == ATTRIBUTE]
            name = (
                (path.name or "x-")
                if path.kind == ELEMENT
                else "pp:AttributeElement"
                if path.kind == ATTRIBUTE
                else "pp:Text"
            )
            start = f'{indent}<{name} pp:Count="{path.count}"{self._configurations(path.marks, attributes)}'
            start += f' pp:AttrName="{path.name}"' * (path.kind == ATTRIBUTE) + f' pp:Values="{path.values}"' * bool(
                path.values
            )
            parts.append(start + (">" if path.children else "/>"))
            if path.children:
                self._write_paths(path, indent + " ", parts)
                parts.append(f"{indent}</{name}>")

    def _configurations(self, marks: str, attributes: Sequence[str]) -> str:
        p = self._prefix
        written = f' {p}:PC="{self._pc(marks)}" {p}:Marks="{marks}"' if marks else ""
        return written + (f' {p}:PC_Attr="{"".join(map(self._pc, attributes))}"' if any(attributes) else "")

    def _pc(self, marks: str) -> str:
        """One bit for each rule in `Policy` that reaches the node, from the left, in hexadecimal."""
        reaching = {reach.rule for reach in Marks(marks).reaches if reach.rank != BARE}
        bits = "".join("01"[rule.number in reaching] for rule in self._policy.rules)
        return "".join(f"{int(bits[start : start + 4].ljust(4, '0'), 2):x}" for start in range(0, len(bits), 4))


def _attributes(items: Sequence[Item]) -> Iterator[AttributeItem]:
    for item in items:
        if isinstance(item, GroupItem):
            yield from _attributes(item.items)
        elif isinstance(item, AttributeItem):
            yield item
