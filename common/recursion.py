"""Moved to `common.system.recursion`."""

from .system.recursion import *  # noqa: F403
