"""Moved to `common.protocol.xupdate`."""

from .protocol.xupdate import *  # noqa: F403
