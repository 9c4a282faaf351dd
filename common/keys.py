"""Moved to `common.system.keys`."""

from .system.keys import *  # noqa: F403
