"""Moved to `common.system.files`."""

from .system.files import *  # noqa: F403
