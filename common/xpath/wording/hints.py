"""Says why a result may be empty."""

import shlex
from collections.abc import Callable

from ..query import Query


def hint(query: Query, occurs: Callable[[str], bool], root_namespace: str | None) -> str | None:
    """Points to a name in the query that is nowhere in the view, or gives None.

    `occurs` says whether any element or attribute in the view has an expanded name.
    """
    absent = [name for name in query.element_names if not occurs(name)]
    for name in absent:
        if root_namespace and not name.startswith("{") and occurs(f"{{{root_namespace}}}{name}"):
            uri = shlex.quote(root_namespace)  # the document's author chose it, and the reader may paste it
            return (
                f"in this document {name!r} is in a namespace, and the query gives it no prefix; "
                f"add --default-ns {uri}, or add --ns d={uri} and write d:{name}"
            )
    if absent:
        return f"no element named {absent[0]!r} occurs in your view"
    absent = [name for name in query.attribute_names if not occurs(name)]
    return f"no attribute named {absent[0]!r} occurs in your view" if absent else None
