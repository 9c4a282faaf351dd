"""Moved to `common.protocol.enrolment`."""

from .protocol.enrolment import *  # noqa: F403
