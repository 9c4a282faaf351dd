"""Draws an answer's elements as the browser reader does: an outline of labels and values that folds, with no script."""

import re
from collections.abc import Mapping, Sequence

from markupsafe import Markup

from ..common.proof.marks import RESTRICTED
from . import outline_shape as shape
from .outline_shape import Node, OutlineAttribute, Part, Passage, is_element, label_of, name_of
from .report_lines import path_of

_CLIP_CHARACTERS = 3000
_LONG_CHARACTERS = 80
_SMALL_ELEMENTS = 12
_FEW_PARTS = 30
_ROWS_AT_ONCE = 100
_OPEN_LEVELS = 5
_INLINE_LEVELS = 8
_JOINED_LABELS = 3
_DEEPEST_GROUP = 60  # a browser's HTML parser nests only so far
_INLINE_STYLES = {
    **dict.fromkeys(["i", "em", "italic"], "i"),
    **dict.fromkeys(["b", "strong", "bold"], "b"),
    **dict.fromkeys(["del", "strike", "deletedText"], "del"),
    "sup": "sup",
    "sub": "sub",
}


def outline(results: Sequence[Node | str], notes: Mapping[str, str]) -> Markup:
    """`notes` go beside the elements at their paths. A few results start open, and many start folded."""
    drawing, levels = _Outline(notes), _OPEN_LEVELS + 1 if len(results) <= 10 else 0
    return _paged([drawing.row([result] if isinstance(result, str) else result, levels, 0) for result in results])


class _Outline:
    def __init__(self, notes: Mapping[str, str]) -> None:
        self._notes = notes

    def row(self, part: Part, levels: int, depth: int) -> Markup:
        """`levels` is how many groups may start open, this one among them."""
        if isinstance(part, list):
            return _tag("div", "passage", _inline(part), dir="auto")
        if not is_element(part):
            target = getattr(part, "target", None)
            label = f"Instruction {target}: " if target else "Comment: "
            return _tag("div", "passage", label, _text(part.text or ""), dir="auto")
        return self._element(part, levels, depth)

    def _element(self, element: Node, levels: int, depth: int) -> Markup:
        # A wrapper that only holds one element shares that element's row.
        chain, parts = [element], shape.parts_of(element)
        while len(parts) == 1 and is_element(parts[0]) and len(chain) < _JOINED_LABELS:
            if element.attrib or shape.table_rows(element):
                break
            element = parts[0]
            chain.append(element)
            parts = shape.parts_of(element)
        label = " › ".join(label_of(name_of(each)) for each in chain if not shape.is_paragraph(each))
        named, attributes, note = label or label_of(name_of(element)), shape.attributes_of(element), self._note(chain)
        if rows := shape.table_rows(element):
            return _table(label, rows) + note
        if len(parts) == 1 and isinstance(parts[0], list):
            style = "long" if len(shape.text_of(element)) > _LONG_CHARACTERS else ""
            return _field(label, style, _inline(parts[0]), _attributes(attributes), self._remarks(chain), note)
        if parts and depth >= _DEEPEST_GROUP:
            return _field(named, "", _tag("i", "", "This is nested too deeply for an outline. See the XML."))
        if parts:
            return self._group(named, chain, parts, levels, depth)
        main = shape.main_attribute(element)
        style = "" if main else "minor technical" if shape.is_all_technical(element) else "minor"
        others = _attributes([each for each in attributes if each != main])
        return _field(named, style, _text(main.value if main else ""), others, self._remarks(chain), note)

    def _group(self, label: str, chain: list[Node], parts: list[Part], levels: int, depth: int) -> Markup:
        element, note, headings = chain[-1], self._note(chain), shape.headings_of(parts)
        title = " ".join(shape.squeezed(shape.text_of(each)) for each in headings)
        if title:
            aside = _tag("span", "label", label_of(name_of(element)))
        else:
            aside = _tag("span", "preview", shape.preview_of(element), dir="auto")
        summary = _tag("summary", "", _tag("span", "name", _text(title or label), dir="auto"), note, " ", aside)
        parts = [part for part in parts if part not in headings]
        most, below = shape.size_of(element) * 2 / 3, levels - 1 if levels else _OPEN_LEVELS

        def starts_open(child: Node) -> bool:
            """Prose starts open, and so does a child that is most of its parent, or is small and one of a few."""
            size = shape.size_of(child)
            return size > most or (len(parts) <= _FEW_PARTS and (size <= _SMALL_ELEMENTS or shape.is_paragraph(child)))

        rows = [self.row(part, below if is_element(part) and starts_open(part) else 0, depth + 1) for part in parts]
        inside = [_attributes(shape.attributes_of(element)), _tag("div", "", _paged(rows)), self._remarks(chain)]
        return _tag("details", "", summary, _tag("div", "inside", *inside), open="open" if levels else "")

    def _remarks(self, chain: list[Node]) -> Markup:
        """The comments and instructions in the elements that share a row."""
        rows = [self.row(child, 0, 0) for each in chain for child in each if not is_element(child)]
        return _tag("div", "remarks technical", _paged(rows)) if rows else Markup()

    def _note(self, chain: list[Node]) -> Markup:
        notes = (self._notes.get(path_of(each)) for each in chain if self._notes)
        return next((_tag("span", "withheld", note) for note in notes if note), Markup())


def _field(label: str, style: str, value: Markup, *beneath: Markup) -> Markup:
    shown = _tag("div", "", value and _tag("div", "value", value, dir="auto"), *beneath)
    if not label:
        return _tag("div", "passage", shown)
    return _tag("div", f"field {style}", _tag("span", "label", _text(label)), " ", shown)


def _attributes(attributes: list[OutlineAttribute]) -> Markup:
    def shown(attribute: OutlineAttribute) -> Markup:
        style = "technical" if shape.is_technical(attribute) else ""
        return _tag("span", style, f"{label_of(attribute.name)}: ", _tag("bdi", "", _text(attribute.value)), " ")

    return _tag("div", "attributes", *map(shown, attributes)) if attributes else Markup()


def _table(label: str, rows: list[Node]) -> Markup:
    def cell(source: Node) -> Markup:
        spans = {name: source.get(name, "") for name in ("colspan", "rowspan")}
        spans = {name: span for name, span in spans.items() if re.fullmatch("[1-9][0-9]?", span)}
        return _tag("th" if name_of(source) == "th" else "td", "", _inline(shape.children_of(source)), **spans)

    body = _tag("tbody", "", *(_tag("tr", "", *map(cell, row.iterchildren("*"))) for row in rows))
    return _tag("div", "table", _tag("table", "", body), tabindex="0", role="group", **{"aria-label": label})


def _inline(passage: Passage, depth: int = 0) -> Markup:
    pieces = []
    # Among siblings with no words between them, each takes a line.
    on_lines = depth == 0 and not any(isinstance(node, str) and shape.squeezed(node) for node in passage)
    for node in passage:
        if isinstance(node, str):
            pieces.append(_text(node))
        else:
            name, too_deep = name_of(node), depth >= _INLINE_LEVELS
            inside = _text(shape.text_of(node)) if too_deep else _inline(shape.children_of(node), depth + 1)
            style = "line" if on_lines or name in ("br", "item", "li") else ""
            pieces.append(_tag(_INLINE_STYLES.get(name, "span"), style, inside, title=label_of(name)))
    return Markup().join(pieces)


def _text(text: str) -> Markup:
    if text == RESTRICTED:
        return _tag("span", "restricted", text)
    shown, rest = Markup.escape(text[:_CLIP_CHARACTERS]), text[_CLIP_CHARACTERS:]
    return shown + _more(f"{len(rest):,} characters", rest) if rest else shown


def _paged(rows: list[Markup]) -> Markup:
    shown, rest = Markup().join(rows[:_ROWS_AT_ONCE]), rows[_ROWS_AT_ONCE:]
    return shown + _more(f"{len(rest):,}", *rest) if rest else shown


def _more(amount: str, *rest: str) -> Markup:
    return _tag("details", "", _tag("summary", "", f"Show more ({amount} left)"), *rest)


def _tag(name: str, style: str, *children: str, **attributes: str) -> Markup:
    """Whatever is not already `Markup` is escaped. An empty attribute is left out."""
    given = {"class": style, **attributes}
    start = "".join(f' {key}="{Markup.escape(value)}"' for key, value in given.items() if value)
    return Markup(f"<{name}{start}>{Markup().join(children)}</{name}>")
