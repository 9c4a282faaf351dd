"""XUpdate requests made from the one-line forms of the six operations."""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple
from xml.sax.saxutils import quoteattr

from ..xml.escape import escape_text
from ..xml.reading import parse_untrusted
from ..xpath.binding import checked_namespaces
from ..xpath.syntax import check_characters

NAMESPACE = "http://www.xmldb.org/xupdate"

Kind = Literal["insert-before", "insert-after", "append", "update", "rename", "remove"]
INSERTIONS = ("insert-before", "insert-after", "append")


class OneLine(NamedTuple):
    """`argument` is XML content for an insertion, text for `update`, a name for `rename`, and empty for `remove`."""

    kind: Kind
    select: str
    argument: str = ""


def build_xupdate(operations: Iterable[OneLine], namespaces: Mapping[str, str] | None = None) -> bytes:
    """One request, in UTF-8. `namespaces` binds the prefixes of paths, names and content alike."""
    prefixes = checked_namespaces(namespaces or {}, None)
    declarations = "".join(f" xmlns:{prefix}={quoteattr(uri)}" for prefix, uri in prefixes.items() if prefix != "xml")
    own = "xupdate"
    while own in prefixes:
        own += "_"
    lines = [f'<{own}:modifications version="1.0" xmlns:{own}="{NAMESPACE}"{declarations}>']
    for kind, select, argument in operations:
        check_characters(select, "the XPath")
        check_characters(argument, f"the argument of {kind}")
        if kind in INSERTIONS:
            # Content that is well-formed in a wrapper of another name cannot close the operation around it.
            parse_untrusted(f"<content{declarations}>{argument}</content>".encode(), f"the XML for {kind}")
        else:
            argument = escape_text(argument)
        lines.append(f'<{own}:{kind} select={quoteattr(select)} xml:space="preserve">{argument}</{own}:{kind}>')
    return "\n".join([*lines, f"</{own}:modifications>\n"]).encode()
