"""Spares Python's cycle collector the sight of millions of new objects that hold no cycles."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collection_paused() -> Iterator[None]:
    """Only a thread that will turn the collector on again turns it off, so no order of threads can leave it off.

    Pauses that overlap do not add up: a busy server, which is always in one, would then never collect.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
