"""A result as CSV: a row for each item, and a column for each value in it, named by its path."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from lxml import etree

from ...common.xpath.results import to_plain, to_text

Row = dict[str, str]

# Spreadsheets skip blanks before a formula, and some take the full-width signs too.
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@－＝＋＠]")
_NUMBER = re.compile(r"[-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?")


def rows_of(result: Any) -> list[Row]:
    return [_row(item) for item in (result if isinstance(result, list) else [result])]


def to_csv(rows: Sequence[Row], *, for_excel: bool = False) -> str:
    """Excel reads UTF-8 only after a byte order mark, which other programs would take for part of the first heading."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    if rows:
        text.write("\N{BYTE ORDER MARK}" if for_excel else "")
        lines = [columns, *([row.get(column, "") for column in columns] for row in rows)]
        csv.writer(text).writerows(map(_inert, line) for line in lines)
    return text.getvalue()


def _inert(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def _row(item: Any) -> Row:
    if isinstance(item, etree._ElementTree):
        item = item.getroot()
    if isinstance(item, etree._Element) and isinstance(item.tag, str):
        return _cells(item)
    plain = to_plain(item)
    fields = plain if isinstance(plain, dict) else {"value": plain}
    return {str(name): to_text(value) for name, value in fields.items()}


def _cells(top: etree._Element) -> Row:
    cells: Row = {}
    pending = [("", top)]
    while pending:
        path, element = pending.pop()
        children = list(element.iterchildren("*"))
        own_text = "".join([element.text or "", *(child.tail or "" for child in element)])
        # Mixed content reads as one text, and an element that only carries attributes needs no cell of its own.
        whole = bool(own_text.strip()) or not (children or element.attrib)
        seen: Counter[str] = Counter()
        names = [_numbered(child.tag, seen) for child in ([] if whole else children)]
        own_name = path or etree.QName(element).localname
        attributes: Counter[str] = Counter()
        for key, value in element.items():
            name = _numbered(key, attributes)
            # A heading that starts with @ would be a formula, so the row's own attributes go without where they can.
            clashes = name in seen or (whole and name == own_name)
            cells[f"{path}/@{name}" if path else f"./@{name}" if clashes else name] = value
        if whole:
            cells[own_name] = str(element.xpath("string()"))
        else:
            below = zip(names, children, strict=True)
            pending += reversed([(f"{path}/{name}" if path else name, child) for name, child in below])
    return cells


def _numbered(name: Any, seen: Counter[str]) -> str:
    local = etree.QName(name).localname
    seen[local] += 1
    return local if seen[local] == 1 else f"{local}[{seen[local]}]"
