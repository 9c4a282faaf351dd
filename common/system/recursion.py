"""Room on Python's stack for walks of deep trees."""

import sys

from .. import limits

_FRAMES_PER_LEVEL = 4
_FRAMES_FOR_CALLERS = 2000


def allow_deep_recursion() -> None:
    """Raise Python's recursion limit so that the deepest reply can be walked. It is never lowered.

    Only calls from Python to Python are free of the C stack: a walk must not recurse through
    `map`, `sum`, a generator or another function written in C.
    """
    needed = _FRAMES_PER_LEVEL * limits.REPLY_DEPTH + _FRAMES_FOR_CALLERS
    sys.setrecursionlimit(max(needed, sys.getrecursionlimit()))
