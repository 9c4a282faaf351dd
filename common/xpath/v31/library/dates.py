"""Functions on durations (section 8), and on dates and times (section 9). The implicit time zone is UTC."""

from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

from ..atomics import cast
from ..errors import XPathError
from ..items import Focus
from ..times import LAYOUTS, CalendarFields, Duration, Moment, day_time, zone_of
from .registry import function

_UTC = day_time(0)

function("implicit-timezone() dayTimeDuration")(lambda: _UTC)


def _part(unit: str, duration: Duration) -> Decimal | int:
    return duration.parts[unit] + 0 if unit == "seconds" else int(duration.parts[unit])


def _field(name: str, moment: Moment) -> Any:
    return getattr(moment.fields, name)


def _timezone(moment: Moment) -> Duration | None:
    return None if moment.zone is None else day_time(moment.zone)


def _adjusted(moment: Moment, offset: Duration | None = _UTC) -> Moment:
    zone = None if offset is None else zone_of(offset)
    shift = 0 if zone is None or moment.zone is None else zone - moment.zone
    return replace(moment, zone=zone).plus_seconds(shift)


def _current(xs: str, focus: Focus) -> Any:
    return cast(focus.evaluation.started, xs)


for _unit in _UTC.parts:
    _returns = "decimal?" if _unit == "seconds" else "integer?"
    function(f"{_unit}-from-duration(duration?) {_returns}")(partial(_part, _unit))
for _xs in ("dateTime", "date", "time"):
    for _name in CalendarFields._fields:
        if f"{{{_name}}}" in LAYOUTS[_xs]:
            _returns = "decimal?" if _name == "seconds" else "integer?"
            function(f"{_name}-from-{_xs}({_xs}?) {_returns}")(partial(_field, _name))
    function(f"timezone-from-{_xs}({_xs}?) dayTimeDuration?")(_timezone)
    function(f"adjust-{_xs}-to-timezone({_xs}?; dayTimeDuration?=) {_xs}?")(_adjusted)
    function(f"current-{_xs}() {_xs}", focus=True)(partial(_current, _xs))


@function("dateTime(date?; time?) dateTime?")
def _date_time(day: Moment, time: Moment | None) -> Moment | None:
    if time is None:
        return None
    zones = {day.zone, time.zone} - {None}
    if len(zones) > 1:
        raise XPathError("FORG0008", "the date and the time are in different time zones")
    clock = time.local - CalendarFields().elapsed()
    return Moment("dateTime", day.local + clock, next(iter(zones), None))
