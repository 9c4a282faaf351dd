"""Subscribes or invites one subject, and warns at once of what a deny would miss in it."""

from collections.abc import Mapping, Sequence

from ...common.errors import InputError
from ...common.xml.reading import serialize
from ..core import Core
from ..inputs import Xml, read_xml
from ..policy.model import Subscriber
from ..policy.variables import attributes_credential
from ..store import subjects
from .slips import warn_of_subscribers

Attributes = Mapping[str, str | Sequence[str]]


def described(name: str, roles: Sequence[str], credentials: Sequence[Xml], attributes: Attributes | None) -> Subscriber:
    if isinstance(roles, str) or isinstance(credentials, str | bytes):
        raise InputError("give roles and credentials as lists")
    if not isinstance(attributes, Mapping | None):
        raise InputError('give attributes as a mapping, such as {"org": "north"}')
    held = [serialize(read_xml(each, "a credential").tree) for each in credentials]
    if attributes:
        held.append(attributes_credential(attributes))
    return Subscriber(name, tuple(dict.fromkeys(roles)), tuple(held))


def subscribe(core: Core, subscriber: Subscriber, key: bytes) -> bytes:
    with core.writing() as state:
        enrolment = subjects.subscribe(state, subscriber, key)
        warn_of_subscribers(state, [subscriber])
    return enrolment


def invite(core: Core, subscriber: Subscriber, seconds: float) -> str:
    with core.writing() as state:
        code = subjects.invite(state, subscriber, seconds)
        warn_of_subscribers(state, [subscriber])
    return code
