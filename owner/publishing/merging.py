"""Merges subjects' writes into the operator's draft of the same document.

Both set out from one version, the base. What only one of them changed is taken from that one. Where both changed one
element, the merge goes inside it, but only if the element is plainly the same in all three: it is the root, or it has
kept its attributes, and they or its name tell it from its siblings. Anything less certain is a conflict, which is left
to the operator.

It works on the text that `serialize` gives, so that whatever is merged keeps its bytes, prefixes included.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

from ...common.errors import InputError
from ..signing.alignment import align

T = TypeVar("T")

# lxml writes no ">" in an attribute's value, and no "<" in text.
_TOKEN = re.compile(rb"<!--.*?-->|<\?.*?\?>|(?P<end></[^>]*>)|<[^>]*/>|(?P<start><[^>]*>)|[^<]+", re.DOTALL)
_START_TAG = re.compile(rb"<(?P<name>[^!? />]+)(?P<attributes>[^>]*?)/?>")
_ATTRIBUTE = re.compile(rb' ([^=]+)=("[^"]*")')


@dataclass(frozen=True)
class _Replacement:
    """One side has these nodes in place of the base's children from `start` up to `end`."""

    start: int
    end: int
    nodes: tuple[bytes, ...]


def merge(base: bytes, written: bytes, draft: bytes, *, may_overlap: bool) -> bytes:
    """With `may_overlap` the draft may have taken the writes in, so what both have added is not added twice."""
    merged = _merge_content(base, written, draft, "", may_overlap)
    _check_removals_stand(base, written, draft, merged)
    return merged


def _check_removals_stand(*texts: bytes) -> None:
    """An element that one side has removed and the other has moved looks removed by both, and then added by one."""
    base, written, draft, merged = (Counter(tag.groups() for tag in _START_TAG.finditer(text)) for text in texts)
    for tag, count in base.items():
        if (written[tag] < count) != (draft[tag] < count) and merged[tag] > written[tag] + draft[tag] - count:
            raise _conflict("//" + tag[0].decode())


def _merge_content(base: bytes, written: bytes, draft: bytes, path: str, may_overlap: bool) -> bytes:
    sides = [list(_children(content)) for content in (base, written, draft)]
    children, (base_keys, written_keys, draft_keys) = sides[0], _identities(sides)
    kept_by_writes, by_writes = _compare(base_keys, written_keys, sides[1])
    kept_by_draft, by_draft = _compare(base_keys, draft_keys, sides[2])

    merged: list[bytes] = []
    done = 0
    replacements = _combined(by_writes, by_draft, path, may_overlap)
    for replacement in (*replacements, _Replacement(len(children), len(children), ())):
        for index in range(done, replacement.start):
            merged.append(_merge_node(children[index], kept_by_writes[index], kept_by_draft[index], path, may_overlap))
        for index in range(replacement.start, replacement.end):  # one side dropped it, so the other may not change it
            if any(kept.get(index, children[index]) != children[index] for kept in (kept_by_writes, kept_by_draft)):
                raise _conflict(path)
        merged += replacement.nodes
        done = replacement.end
    return b"".join(merged)


def _merge_node(base: bytes, written: bytes, draft: bytes, path: str, may_overlap: bool) -> bytes:
    if base in (written, draft) or (may_overlap and written == draft):
        return _either(base, written, draft, path)
    # Nodes that were matched and yet differ are elements of one name.
    tags = [tag for node in (base, written, draft) if (tag := _START_TAG.match(node))]
    name = tags[0]["name"]
    is_root, path = not path, f"{path}/{name.decode()}"
    attributes = [dict(_ATTRIBUTE.findall(tag["attributes"])) for tag in tags]
    start = b"<" + name
    for attribute in attributes[2] | attributes[1] | attributes[0]:
        values = [side.get(attribute) for side in attributes]
        if attribute.partition(b":")[0] == b"xmlns" and len(set(values)) > 1:
            raise _conflict(path)  # the other side's names would change their meaning
        if value := _either(values[0], values[1], values[2], f"{path}/@{attribute.decode()}"):
            start += b" " + attribute + b"=" + value
        if values[0] and values[1] != values[2] and not is_root:
            raise _conflict(path)  # with another id, say, it may be another element in the first one's place
    base, written, draft = (tag.string[tag.end() : tag.string.rindex(b"<")] for tag in tags)
    return start + b">" + _merge_content(base, written, draft, path, may_overlap) + b"</" + name + b">"


def _tags(nodes: Iterable[bytes]) -> set[tuple[bytes, bytes]]:
    return {(tag["name"], tag["attributes"]) for node in nodes if (tag := _START_TAG.match(node))}


def _either(base: T, written: T, draft: T, path: str) -> T:
    if base not in (written, draft) and written != draft:
        raise _conflict(path)
    return written if draft == base else draft


def _children(content: bytes) -> Iterator[bytes]:
    depth = start = 0
    for token in _TOKEN.finditer(content):
        depth += 1 if token["start"] else -1 if token["end"] else 0
        if not depth:
            yield content[start : token.end()]
            start = token.end()


def _identities(sides: Sequence[Sequence[bytes]]) -> list[list[bytes]]:
    """What each node is known by: an element's name or start tag where that is enough, or else all of its text."""
    tags = [[_START_TAG.match(node) for node in side] for side in sides]
    repeated, indistinct = set(), set()
    for side in tags:
        starts = Counter((tag["name"], tag["attributes"]) for tag in side if tag)
        indistinct |= {name for (name, _), count in starts.items() if count > 1}
        repeated |= {name for name, count in Counter(name for name, _ in starts).items() if count > 1}

    def identity(node: bytes, tag: re.Match[bytes] | None) -> bytes:
        if tag is None or tag["name"] in indistinct:
            return node
        return b"\0" + tag["name"] + (tag["attributes"] if tag["name"] in repeated else b"")

    return [list(map(identity, side, side_tags)) for side, side_tags in zip(sides, tags, strict=True)]


def _compare(
    base_keys: Sequence[bytes], keys: Sequence[bytes], nodes: Sequence[bytes]
) -> tuple[dict[int, bytes], list[_Replacement]]:
    """What one side has made of the base's children that it keeps, by their index, and what it has replaced."""
    matches = [(old, new) for new, old in enumerate(align(base_keys, keys)) if old is not None]
    replacements, old_start, new_start = [], 0, 0
    for old, new in (*matches, (len(base_keys), len(keys))):
        if (old, new) != (old_start, new_start):
            replacements.append(_Replacement(old_start, old, tuple(nodes[new_start:new])))
        old_start, new_start = old + 1, new + 1
    return {old: nodes[new] for old, new in matches}, replacements


def _combined(
    by_writes: list[_Replacement], by_draft: list[_Replacement], path: str, may_overlap: bool
) -> list[_Replacement]:
    """Both sides' replacements, in order. Two may not touch the same child, unless they are equal."""
    agreed = {each for each in by_draft if may_overlap or each.start < each.end}
    by_writes = [each for each in by_writes if each not in agreed]
    if may_overlap:  # the draft may have taken an added node in, and then moved or edited it
        written, drafted = (
            {node for each in side for node in each.nodes if node.strip()} for side in (by_writes, by_draft)
        )
        if written & drafted or any(attributes for _, attributes in _tags(written) & _tags(drafted)):
            raise _conflict(path)
    combined = sorted(by_writes + by_draft, key=lambda replacement: (replacement.start, replacement.end))
    if any(_clash(first, second) for first, second in pairwise(combined)):
        raise _conflict(path)
    return combined


def _clash(first: _Replacement, second: _Replacement) -> bool:
    def has_text(replacement: _Replacement) -> bool:
        return any(node.strip() and not node.startswith(b"<") for node in replacement.nodes)

    return second.start < first.end or (second.start == first.end and has_text(first) and has_text(second))


def _conflict(path: str) -> InputError:
    return InputError(f"subjects have written at {path or '/'}, which the draft changes too")
