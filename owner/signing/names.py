"""An element's names and namespaces, as they are written."""

from lxml import etree

from ...common.pages.items import StartTag
from ...common.xml.escape import escape_value
from ..policy.nodes import written_name

Scope = dict[str | None, str]


def namespace_of(expanded_name: str) -> str:
    return expanded_name.rpartition("}")[0][1:]


def start_tag(element: etree._Element, scope: Scope, outer: Scope) -> StartTag:
    default = scope.get(None, "")
    declared = default if element.prefix and default != outer.get(None, "") else None
    return StartTag(written_name(element), namespace_of(str(element.tag)), declared, prefix_declarations(scope, outer))


def prefix_declarations(scope: Scope, outer: Scope) -> str:
    if scope == outer:
        return ""
    return "".join(f' xmlns:{p}="{escape_value(uri)}"' for p, uri in scope.items() if p and outer.get(p) != uri)


def all_declarations(scope: Scope, outer: Scope) -> str:
    default = scope.get(None, "")
    changed = f' xmlns="{escape_value(default)}"' if default != outer.get(None, "") else ""
    return changed + prefix_declarations(scope, outer)
