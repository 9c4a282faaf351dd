"""Reads a message from a peer one part at a time, in memory that does not depend on what the message holds.

A tree of Python objects can be fifty times as large as its XML, so no tree is built of anything large. A `Part` is an
element that has not been read yet. It can be opened to give its children as parts, walked with callbacks that keep
only what they choose, or built as a tree if it is small. Parts can be read again, since the message's bytes stay.

The parser is expat, not libxml2: a proof nests deeper than its document, and libxml2 has a fixed limit on depth.
A user's content travels as text, and meets libxml2 only once it has been authenticated. Namespaces are not processed:
only the envelope declares one, and a parser that copied a long one into every name would turn kilobytes into gigabytes.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from io import BytesIO
from itertools import count
from typing import TypeVar
from xml.etree.ElementTree import Element, SubElement
from xml.parsers import expat

from .. import limits
from ..errors import TamperedError

State = TypeVar("State")

_ATTRIBUTE = re.compile(rb"""\s++([\w:.-]{1,64}+)\s*+=\s*+("[^<"]*+"|'[^<']*+')""")
_START_TAG = re.compile(rb"<(\w{1,64}+)(?:%s){0,32}+\s*+(?P<empty>/?)>" % _ATTRIBUTE.pattern)
_END_TAG = re.compile(rb"</(\w{1,64}+)\s*+>")
_BETWEEN_PARTS = re.compile(rb"(?:\A\xef\xbb\xbf)?(?:[ \t\r\n]++|<!--.*?-->|<\?.*?\?>)*+", re.DOTALL)

_FIRST_BYTES, _CHUNK_BYTES = 2 * limits.KB, 64 * limits.KB  # that the parser is given at a time
_RECURRING_BYTES = 8 * limits.KB
_NAME_CHARACTERS = 4096  # of all the distinct names in one part, which the parser never forgets


class _Closed(Exception):
    """Stops the parser at the end of a part, and says where its end tag starts."""


class Part:
    """The element that starts at `offset` of a message, or with none the root element."""

    def __init__(self, message: bytes, offset: int = 0) -> None:
        self.message, self.start = message, offset or _skip(message, 0)
        tag = _START_TAG.match(message, self.start)
        if tag is None:
            if message.startswith(b"<!DOCTYPE", self.start):
                raise TamperedError("the message has a DOCTYPE, which Proofpress never sends")
            raise TamperedError(f"the message has no start tag at byte {self.start:,}, where one belongs")
        self.tag, self._inside = tag[1].decode(), tag.end()
        self._is_root, self._is_empty, self._end = offset == 0, bool(tag["empty"]), 0
        if self._is_empty:
            self._ends_at(self._inside)

    @property
    def end(self) -> int:
        """The offset after the end tag. It is free once the part has been read in any way."""
        if not self._end:
            self.walk(None, lambda _name, _attributes, _parent: None)
        return self._end

    def start_tag(self) -> Element:
        """The part's attributes, without its children. It is shared."""
        _check_size(self._inside - self.start, limits.REPLY_PART_BYTES, "a tag")
        xml = self.message[self.start : self._inside].removesuffix(b">").removesuffix(b"/") + b"/>"
        return _tree_once(xml) if len(xml) <= _RECURRING_BYTES else Part(xml).tree()

    def words(self, name: str) -> Iterator[bytes]:
        """The words of an attribute's value, as they are written. The value may have any length."""
        for found in _ATTRIBUTE.finditer(self.message, self.start, self._inside):
            if found[1] == name.encode():
                words = re.compile(rb"\S++").finditer(self.message, found.start(2) + 1, found.end(2) - 1)
                return (word[0] for word in words)
        raise TamperedError(f"{self.tag} lacks its attribute {name!r}")

    def __iter__(self) -> Iterator["Part"]:
        """The children. Each is found only when the one before is done with."""
        offset = self._inside
        while not self._is_empty:
            if end_tag := _END_TAG.match(self.message, offset := _skip(self.message, offset)):
                if end_tag[1] != self.tag.encode():
                    raise TamperedError(f"the message is not well-formed XML: its {self.tag} is not closed")
                self._ends_at(end_tag.end())
                return
            yield (child := Part(self.message, offset))
            offset = child.end

    def count(self) -> int:
        """How many children there are."""
        children = 0
        if self._is_empty or self.message.startswith(b"</", self._inside):
            return len(list(self))  # none, which is common and needs no parser

        def opened(_name: str, _attributes: dict[str, str], depth: int) -> int:
            nonlocal children
            children += depth == 1
            return depth + 1

        self.walk(0, opened)
        return children

    def each_leaf(self, name: str, take: Callable[[dict[str, str], bytes], None], *, after: int = 0) -> None:
        """Hands over the attributes and text of each child, after the first few. All must be leaves with this name."""
        numbers = count(1)

        def opened(tag: str, _attributes: dict[str, str], depth: int) -> int:
            if depth > 1 or (depth == 1 and next(numbers) > after):
                raise TamperedError(f"found {tag[:80]!r} where {name} belongs")
            return depth + 1

        def leaf(tag: str, attributes: dict[str, str], text: bytes, depth: int) -> None:
            if depth != 1 or next(numbers) <= after:
                raise TamperedError(f"found {tag!r} where it cannot stand")
            take(attributes, text)

        self.walk(0, opened, leaves={name: leaf})

    def cut_out(self, most_bytes: int) -> bytes | None:
        """The part's XML, without parsing it, unless it is too long. Only for a part that cannot hold its own name."""
        end_tag = f"</{self.tag}>".encode()
        found = self.message.find(end_tag, self.start, self.start + most_bytes)
        if found < 0 or self._is_empty:
            return None
        self._ends_at(found + len(end_tag))
        return self.message[self.start : self._end]

    def recurring_tree(self) -> Element:
        """As `tree`, for a part that comes again with each reply and cannot hold its own name. It is shared."""
        return _tree_once(xml) if (xml := self.cut_out(_RECURRING_BYTES)) else self.tree()

    def tree(self) -> Element:
        """The whole of a small part."""
        holder, nodes = Element(""), 0

        def opened(name: str, attributes: dict[str, str], parent: Element) -> Element:
            nonlocal nodes
            nodes += 1 + len(attributes)
            if nodes > limits.REPLY_PART_NODES:
                raise TamperedError(f"{self.tag} has more than the limit of {limits.REPLY_PART_NODES:,} nodes")
            return SubElement(parent, name, attributes)

        def closed(element: Element, text: bytes, _parent: Element) -> None:
            element.text = text.decode() or None

        self.walk(holder, opened, closed, most_bytes=limits.REPLY_PART_BYTES)
        return holder[0]

    def walk(
        self,
        outside: State,
        opened: Callable[[str, dict[str, str], State], State],
        closed: Callable[[State, bytes, State], None] = lambda _state, _text, _parent: None,
        *,
        leaves: Mapping[str, Callable[[str, dict[str, str], bytes, State], None]] = {},
        most_bytes: int | None = None,
        after_chunk: Callable[[int], None] = lambda _size: None,
    ) -> None:
        """Calls back at the start and the end of each element, this one included, and keeps nothing else.

        `opened` takes a name, attributes and the parent's state, and gives the element's own. `closed` takes that,
        the text before the end tag, and the parent's state. An element that is named in `leaves` may have no
        children, and has one call instead of the two. `after_chunk` is told the size of each chunk of a long part.

        Text stays in UTF-8: as a `str`, one wide character would make all of it four times as large.
        """
        assert self.tag not in leaves
        states, pieces, long_text = [outside], list[str](), BytesIO()
        deepest, is_long, unreported = limits.REPLY_DEPTH, False, 0
        leaf_name, leaf_attributes = "", dict[str, str]()  # of the leaf that is open

        def take_long_text() -> bytes:
            nonlocal long_text, is_long
            full, long_text, is_long = long_text, BytesIO(), False
            full.writelines(map(str.encode, pieces))
            pieces.clear()
            return full.getvalue()

        def start(name: str, attributes: dict[str, str]) -> None:
            nonlocal leaf_name, leaf_attributes
            if leaf_name:
                raise TamperedError(f"the message has {leaf_name!r} where it cannot stand, with children")
            if pieces or is_long:
                take_long_text()
            if name in leaves:
                leaf_name, leaf_attributes = name, attributes
            elif len(states) > deepest:
                raise TamperedError(f"the message nests deeper than the limit of {deepest:,}")
            else:
                states.append(opened(name, attributes, states[-1]))

        def end(name: str) -> None:
            nonlocal leaf_name
            text = take_long_text() if is_long else "".join(pieces).encode()
            pieces.clear()
            if leaf_name:
                leaf_name = ""
                leaves[name](name, leaf_attributes, text, states[-1])
                return
            closed(states.pop(), text, states[-1])
            if len(states) == 1:
                raise _Closed(parser.CurrentByteIndex)

        names: dict[str, str] = {}
        parser = expat.ParserCreate("utf-8", intern=names)
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, pieces.append
        try:
            for chunk in self._chunks(parser, most_bytes):
                parser.Parse(chunk, not chunk)
                if sum(map(len, names)) > _NAME_CHARACTERS:
                    raise TamperedError(f"{self.tag} has more distinct names than the limit for our vocabulary")
                long_text.writelines(map(str.encode, pieces))
                is_long = is_long or bool(pieces)
                pieces.clear()
                unreported += len(chunk)
                if unreported >= _CHUNK_BYTES:
                    after_chunk(unreported)
                    unreported = 0
        except _Closed as stop:
            if not self._is_empty:
                self._ends_at(self.message.index(b">", self.start + stop.args[0]) + 1)
        except expat.ExpatError as error:
            if error.code == expat.errors.codes[expat.errors.XML_ERROR_NO_MEMORY]:
                raise MemoryError from None
            raise TamperedError(f"the message's {self.tag} is not well-formed XML: {error}") from None
        finally:
            parser.EndElementHandler = parser.StartElementHandler = None  # a cycle would outlive a refusal

    def _ends_at(self, offset: int) -> None:
        if self._is_root and _skip(self.message, offset) != len(self.message):
            raise TamperedError(f"the message goes on after the end of its {self.tag}")
        self._end = offset

    def _chunks(self, parser: expat.XMLParserType, most_bytes: int | None) -> Iterator[memoryview]:
        """Ends with an empty one. The parser holds a tag or a comment whole, so a long one is looked at first."""
        message, settled = memoryview(self.message), self.start
        offset, stop = self.start, self.start + _FIRST_BYTES
        while offset < len(message):
            yield message[offset:stop]
            offset, stop = stop, stop + min(stop - self.start, _CHUNK_BYTES)
            settled = max(settled, self.start + parser.CurrentByteIndex)
            if min(offset, len(message)) - settled > _CHUNK_BYTES:
                tag = _START_TAG.match(self.message, settled, settled + limits.REPLY_PART_BYTES)
                if tag is None:
                    raise TamperedError(f"{self.tag} has a tag or a comment over the limit")
                stop = max(stop, tag.end())
            if most_bytes:
                _check_size(offset - self.start, most_bytes, self.tag)
        yield message[:0]


class PartsInOrder:
    """Hands out the children of one part, each when it is asked for by name."""

    def __init__(self, parent: Part) -> None:
        self._parent, self._children = parent, iter(parent)
        self._waiting: Part | None = None

    @property
    def end(self) -> int:
        return self._parent.end

    def peek(self) -> Part | None:
        self._waiting = self._waiting or next(self._children, None)
        return self._waiting

    def take_if(self, name: str) -> Part | None:
        part = self.peek()
        if part is None or part.tag != name:
            return None
        self._waiting = None
        return part

    def take(self, name: str) -> Part:
        if part := self.take_if(name):
            return part
        other = self.peek()
        raise TamperedError(f"the {self._parent.tag} has {other.tag if other else 'nothing'} where {name} belongs")

    def finish(self) -> None:
        if other := self.peek():
            raise TamperedError(f"the {self._parent.tag} has {other.tag} where it should end")


def attribute(tag: str, attributes: dict[str, str], name: str) -> str:
    """For the callbacks of a walk."""
    if name not in attributes:
        raise TamperedError(f"{tag[:80]} lacks its attribute {name!r}")
    return attributes[name]


@lru_cache(maxsize=16)
def _tree_once(xml: bytes) -> Element:
    return Part(xml).tree()


def _skip(message: bytes, offset: int) -> int:
    between = _BETWEEN_PARTS.match(message, offset)
    return between.end() if between else offset


def _check_size(size: int, most: int, what: str) -> None:
    if size > most:
        raise TamperedError(f"the message has {what} over the limit of {most:,} bytes")
