"""Dates, times and durations, held exactly as a number of seconds or months.

A value with no time zone is taken to be in UTC wherever one is needed. So no answer depends on where the subject is.
The calendar is Gregorian throughout, and has a year 0, as in XML Schema 1.1.
"""

import re
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from math import floor
from typing import NamedTuple

from ...xml.numbers import decimal_text
from .errors import XPathError

DAY = 86_400
_DAYS_IN_400_YEARS = 146_097

LAYOUTS = {
    "dateTime": "{year}-{month}-{day}T{hours}:{minutes}:{seconds}",
    "date": "{year}-{month}-{day}",
    "time": "{hours}:{minutes}:{seconds}",
    "gYearMonth": "{year}-{month}",
    "gYear": "{year}",
    "gMonthDay": "--{month}-{day}",
    "gMonth": "--{month}",
    "gDay": "---{day}",
}
_FIELD_PATTERNS = {
    "year": "-?(?:[1-9][0-9]{3,}|0[0-9]{3})",
    "month": "[0-9]{2}",
    "day": "[0-9]{2}",
    "hours": "[01][0-9]|2[0-3]|24(?=:00:00(?:\\.0+)?(?![.0-9]))",
    "minutes": "[0-5][0-9]",
    "seconds": r"[0-5][0-9](?:\.[0-9]+)?",
}
_GROUPS = {name: f"(?P<{name}>{pattern})" for name, pattern in _FIELD_PATTERNS.items()}
_ZONE = "(?P<zone>Z|[+-](?:(?:0[0-9]|1[0-3]):[0-5][0-9]|14:00))?"
_DURATION = re.compile(
    r"(-)?P(?=.)(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?=.)(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?", re.ASCII
)


class CalendarFields(NamedTuple):
    """The defaults are those with which the standard compares values that lack a field."""

    year: int = 1972
    month: int = 1
    day: int = 1
    hours: int = 0
    minutes: int = 0
    seconds: Decimal = Decimal(0)

    def elapsed(self) -> Decimal:
        """Raises ValueError if there is no such day. Python's calendar is short, but repeats every 400 years."""
        cycles, year = divmod(self.year - 1, 400)
        days = cycles * _DAYS_IN_400_YEARS + date(year + 1, self.month, self.day).toordinal() - 1
        return days * DAY + self.hours * 3600 + self.minutes * 60 + self.seconds


@dataclass(frozen=True)
class Moment:
    """A value of one of the types in LAYOUTS."""

    xs: str
    local: Decimal  # seconds since the year 1 began, on the clock of its own time zone
    zone: int | None  # seconds ahead of UTC

    @classmethod
    def of(cls, xs: str, fields: CalendarFields, zone: int | None) -> "Moment":
        """Drops the fields that the type lacks."""
        kept = {name: value for name, value in fields._asdict().items() if f"{{{name}}}" in LAYOUTS[xs]}
        return cls(xs, CalendarFields(**kept).elapsed(), zone)

    @classmethod
    def parse(cls, xs: str, text: str) -> "Moment":
        if not (match := re.fullmatch(LAYOUTS[xs].format(**_GROUPS) + _ZONE, text)):
            raise ValueError(text)
        written = match.groupdict()
        zone, seconds = written.pop("zone"), Decimal(written.pop("seconds", 0))
        offset = None if zone is None else 0 if zone == "Z" else int(zone[:3]) * 3600 + int(zone[0] + zone[4:]) * 60
        fields = CalendarFields(seconds=seconds, **{name: int(digits) for name, digits in written.items()})
        return cls(xs, fields.elapsed(), offset).plus_seconds(0)  # 24:00:00 is the next day's 00:00:00

    @property
    def instant(self) -> Decimal:
        return self.local - (self.zone or 0)

    @property
    def fields(self) -> CalendarFields:
        days, second = divmod(floor(self.local), DAY)
        cycles, days = divmod(days, _DAYS_IN_400_YEARS)
        day, seconds = date.fromordinal(days + 1), second % 60 + self.local - floor(self.local)
        return CalendarFields(day.year + cycles * 400, day.month, day.day, second // 3600, second // 60 % 60, seconds)

    def plus_seconds(self, seconds: Decimal | int) -> "Moment":
        return Moment.of(self.xs, replace(self, local=self.local + seconds).fields, self.zone)

    def plus_months(self, months: int) -> "Moment":
        """A day that the month lacks becomes its last."""
        fields = self.fields
        year, month = divmod(fields.year * 12 + fields.month - 1 + months, 12)
        start, end = (CalendarFields(year + each // 12, each % 12 + 1).elapsed() for each in (month, month + 1))
        day = min(fields.day, int(end - start) // DAY)
        return Moment.of(self.xs, fields._replace(year=year, month=month + 1, day=day), self.zone)

    def __str__(self) -> str:
        fields = self.fields
        texts = {name: f"{value:02}" for name, value in fields._asdict().items()}
        texts["year"] = "-" * (fields.year < 0) + f"{abs(fields.year):04}"
        texts["seconds"] = "0" * (fields.seconds < 10) + decimal_text(fields.seconds)
        text = LAYOUTS[self.xs].format(**texts)
        if not self.zone:
            return text if self.zone is None else text + "Z"
        return f"{text}{'-' if self.zone < 0 else '+'}{abs(self.zone) // 3600:02}:{abs(self.zone) // 60 % 60:02}"


@dataclass(frozen=True)
class Duration:
    xs: str
    months: int = 0
    seconds: Decimal = Decimal(0)

    @classmethod
    def parse(cls, xs: str, text: str) -> "Duration":
        if not (match := _DURATION.fullmatch(text)):
            raise ValueError(text)
        minus, *parts = match.groups()
        if (xs == "dayTimeDuration" and any(parts[:2])) or (xs == "yearMonthDuration" and any(parts[2:])):
            raise ValueError(text)
        years, months, days, hours, minutes, seconds = (Decimal(part or 0) * (-1 if minus else 1) for part in parts)
        return cls(xs, int(years * 12 + months), days * DAY + hours * 3600 + minutes * 60 + seconds)

    @property
    def parts(self) -> dict[str, Decimal]:
        """Each has the sign of the whole, as Decimal's division rounds towards zero."""
        years, months = divmod(Decimal(self.months), 12)
        days, rest = divmod(self.seconds, DAY)
        clock = {"hours": rest // 3600, "minutes": rest % 3600 // 60, "seconds": rest % 60}
        return {"years": years, "months": months, "days": days, **clock}

    def __str__(self) -> str:
        texts = [decimal_text(abs(part)) + unit[0].upper() if part else "" for unit, part in self.parts.items()]
        if not any(texts):
            return "P0M" if self.xs == "yearMonthDuration" else "PT0S"
        sign = "-" * (self.months < 0 or self.seconds < 0)
        return f"{sign}P{''.join(texts[:3])}{'T' * any(texts[3:])}{''.join(texts[3:])}"


def day_time(seconds: Decimal | int) -> Duration:
    return Duration("dayTimeDuration", seconds=Decimal(seconds))


def zone_of(offset: Duration) -> int:
    if offset.seconds % 60 or abs(offset.seconds) > 14 * 3600:
        raise XPathError("FODT0003", f"{offset} is not a time zone")
    return int(offset.seconds)
