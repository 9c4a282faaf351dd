"""Names a column of the grid by what its subjects have in common."""

from collections.abc import Mapping

from ...common.xml.reading import parse_own
from ..policy.audiences import Audience, Holdings
from ..policy.model import Subscriber
from ..policy.nodes import written_name
from ..policy.variables import ATTRIBUTES
from .forms import Json

_NAMES = 20
_ALTERNATIVES = 3


def describe_column(audience: Audience, held: Holdings, subscribers: Mapping[str, Subscriber]) -> Json:
    members = [subscribers[name] for name in audience.names]
    roles = [member.roles for member in members]
    return {
        "names": audience.names[:_NAMES],
        "count": len(members),
        "title": _in_common(roles if any(roles) else [_kinds_of_credential(member) for member in members]),
        "attributes": _attributes(audience, held),
        "own": audience.is_own,
    }


def _in_common(sets: list[tuple[str, ...]]) -> str:
    """What all have, or failing that what each has. Empty if none has anything."""
    if shared := set.intersection(*map(set, sets)):
        return ", ".join(sorted(shared))
    each = sorted({", ".join(sorted(some)) or "none" for some in sets}) if any(sets) else []
    return " or ".join(each[:_ALTERNATIVES] + ["others"] * (len(each) > _ALTERNATIVES))


def _kinds_of_credential(member: Subscriber) -> tuple[str, ...]:
    return tuple({written_name(parse_own(each).getroot()) for each in member.credentials} - {ATTRIBUTES})


def _attributes(audience: Audience, held: Holdings) -> list[str]:
    """Only those that their rules use. Subjects whose values all miss the document share a column."""
    found: dict[str, set[tuple[str, ...]]] = {}
    for place in set(held.places_of(audience.names).values()):
        (rules,) = held.rules[place]
        for name, values in (pair for rule in rules for pair in rule.values):
            found.setdefault(name, set()).add(values)
    return [
        f"other {name}" if others else f"{name}: {', '.join(values)}" if values else f"no {name}"
        for name, (values, *others) in sorted(found.items())
    ]
