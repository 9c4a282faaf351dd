"""Moved to `common.protocol.messages`."""

from .protocol.messages import *  # noqa: F403
