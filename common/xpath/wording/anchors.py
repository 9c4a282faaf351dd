"""Writes an anchor for people to read."""

from ...proof.anchors import Anchor
from ..syntax import quote


def describe(anchor: Anchor) -> str:
    """An anchor as a path with expanded names, and what is taken there if not the subtree."""
    text = "".join(("//" if step.descendant else "/") + (step.name or "*") for step in anchor.steps) or "/"
    if test := anchor.test:
        tested = {"attribute": f"@{test.name}", "child": test.name, "self": "."}[test.on]
        text += f"[{tested}={quote(test.value)}]"
    endings = {"attribute": f"/@{anchor.attribute or '*'}", "name": " (name only)", "search": " (search)"}
    return text + endings.get(anchor.take, "")
