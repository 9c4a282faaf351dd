"""Moved to `common.protocol.names`."""

from .protocol.names import *  # noqa: F403
