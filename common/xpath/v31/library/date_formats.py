"""Writes dates and times by a picture (section 9.8), and reads those of mail and HTTP headers (section 9.9)."""

import re
import sys
from datetime import date

from ....xml.numbers import decimal_text
from ..errors import XPathError
from ..times import CalendarFields, Moment
from .borrowed import borrowed
from .number_formats import format_integer
from .registry import function

_MARKER = re.compile(r"([YMDdFWwHhPmsfZzCE])(.*?)(?:,(\*|[0-9]+)(?:-(\*|[0-9]+))?)?")
_DEFAULT_TOKENS = {**dict.fromkeys("FPCE", "n"), "m": "01", "s": "01", "Z": "01:01", "z": "01:01"}
_LACKS = {"dateTime": "", "date": "HhPmsf", "time": "YMDdFWwE"}
_LANGUAGES = ("en", "it")  # those in which elementpath has names
_MILITARY_ZONES = "YXWVUTSRQPONZABCDEFGHIKLM"  # from 12 hours behind UTC to 12 ahead

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_ZONE_HOURS = {"ut": 0, "utc": 0, "gmt": 0, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONE_HOURS |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun|(?:mon|tues|wednes|thurs|fri|satur|sun)day),?\s+)?"
_DAY, _MONTH, _DASH = r"(?P<day>\d\d?)", f"(?P<month>{'|'.join(_MONTHS)})", r"(?:\s+|\s*-\s*)"
_YEAR, _ZONE_NAME = r"(?P<year>\d\d(?:\d\d)?)", "|".join(_ZONE_HOURS)
_TIME = (
    rf"(?P<hours>\d\d?):(?P<minutes>\d\d)(?P<seconds>:\d\d(?:\.\d+)?)?(?:\s*(?:(?P<zone>{_ZONE_NAME})|"
    rf"(?P<sign>[+-])(?P<ahead>\d\d??):?(?P<more>\d\d)?(?:\s*\(\s*(?:{_ZONE_NAME})\s*\))?))?"
)
_HEADER_DATES = (rf"{_DAY}{_DASH}{_MONTH}{_DASH}{_YEAR}\s+{_TIME}", rf"{_MONTH}{_DASH}{_DAY}\s+{_TIME}\s+{_YEAR}")


@function("parse-ietf-date(string?) dateTime?")
def _parse_ietf_date(text: str) -> Moment:
    for layout in _HEADER_DATES:
        if match := re.fullmatch(rf"\s*{_WEEKDAY}{layout}\s*", text.lower(), re.ASCII):
            part = match.groupdict("")
            day = f"{part['year'].rjust(3, '9').rjust(4, '1')}-{_MONTHS.index(part['month']) + 1:02}-{part['day']:0>2}"
            time = f"{part['hours']:0>2}:{part['minutes']}{part['seconds'] or ':00'}"
            zone = f"{part['sign']}{part['ahead']:0>2}" if part["sign"] else f"{_ZONE_HOURS.get(part['zone'], 0):+03}"
            try:
                return Moment.parse("dateTime", f"{day}T{time}{zone}:{part['more'] or '00'}")
            except ValueError:
                break
    raise XPathError("FORG0010", f"{text!r} is not a date as mail and HTTP write it")


def _format(moment: Moment, picture: str, *locale: str | None) -> str:
    if len(locale) not in (0, 3):
        raise XPathError("XPST0017", f"format-{moment.xs}() takes 2 or 5 arguments")
    wanted, calendar, place = locale or (None, None, None)
    if calendar and calendar.removeprefix("Q{}") not in ("AD", "ISO"):
        raise XPathError("FOFD1340", f"the calendar {calendar!r} is not available; use AD or ISO")
    if place and "/" in place and moment.zone is not None:
        moment = _at_place(moment, place)
    language = (wanted or "en").lower().partition("-")[0]
    notice, language = ("", language) if language in _LANGUAGES else ("[Language: en]", "en")

    def written(match: re.Match[str]) -> str:
        if match[0] in ("[[", "]]"):
            return match[0][0]
        return _component(moment, re.sub(r"\s", "", match[1] or ""), language, calendar)

    return notice + re.sub(r"\[\[|\]\]|\[([^\[\]]*)\]|[\[\]]", written, picture)


for _xs in _LACKS:
    function(f"format-{_xs}({_xs}?; string; string?=; string?=; string?=) string?")(_format)


def _at_place(moment: Moment, place: str) -> Moment:
    instant = str(Moment("dateTime", moment.instant, 0))
    there = borrowed("format-dateTime(xs:dateTime($a), '[Z01:01]', 'en', (), $b)", instant, place)
    zone = Moment.parse("time", f"00:00:00{there}").zone or 0
    return Moment(moment.xs, moment.instant, zone).plus_seconds(zone)


def _component(moment: Moment, marker: str, language: str, calendar: str | None) -> str:
    if not (match := _MARKER.fullmatch(marker)):
        raise XPathError("FOFD1340", f"[{marker}] is not a part of a date's picture")
    letter, token, least, most = match[1], match[2], _width(match[3], 0), _width(match[4], sys.maxsize)
    if letter in _LACKS[moment.xs]:
        raise XPathError("FOFD1350", f"an xs:{moment.xs} has no [{letter}]")
    if least > most:
        raise XPathError("FOFD1340", f"[{marker}] has its widths the wrong way round")
    token, modifier = (token[:-1], token[-1]) if re.search(".[atco]$", token) else (token, "")
    token, fields = token or _DEFAULT_TOKENS.get(letter, "1"), moment.fields
    if letter in "Zz":
        return _zone(moment.zone, "GMT" * (letter == "z"), token, modifier)
    if letter == "f":
        return _fraction(decimal_text(fields.seconds).partition(".")[2], token, least, most if match[3] else None)
    if letter in "PCE" or (letter in "MF" and token in ("N", "n", "Nn")):
        case = {"N": str.upper, "Nn": str.title}.get(token, str.lower)
        name = _name(letter, fields, language, calendar)
        return case(name if len(name) <= most else name.replace(".", "")[:most]).ljust(least)
    if token in ("N", "n", "Nn"):  # of a part that has no name
        token = _DEFAULT_TOKENS.get(letter, "1")
    number = _number(letter, fields)
    digits = re.findall(r"[\d#]", token)
    if letter == "Y" and (most < sys.maxsize or len(digits) > 1):  # only a year is cut short
        number = int(str(number)[-max(most if most < sys.maxsize else least, len(digits)) :])
    text = format_integer(number, f"{token};{'o' * (modifier == 'o')}", language)
    if not digits:
        return text.ljust(least)
    return _in_digits_of(token, "0" * (least - sum(map(str.isdigit, text)))) + text


def _width(written: str | None, unbounded: int) -> int:
    if written and written != "*" and not int(written):
        raise XPathError("FOFD1340", "a width in a date's picture cannot be 0")
    return int(written) if written and written != "*" else unbounded


def _day_of(fields: CalendarFields) -> date:
    """The same day in a year that Python can hold, and that has the same weekdays."""
    return date(2000 + fields.year % 400, fields.month, fields.day)


def _number(letter: str, fields: CalendarFields) -> int:
    year, week, weekday = (day := _day_of(fields)).isocalendar()
    # A month's first week is the one with its first Thursday. The days before that end the month before.
    thursday = day.day + 4 - weekday
    thursday = thursday if thursday > 0 else date.fromisocalendar(year, week, 4).day
    calendar = {"Y": abs(fields.year), "M": day.month, "D": day.day, "d": day.timetuple().tm_yday, "F": weekday}
    clock = {"H": fields.hours, "h": fields.hours % 12 or 12, "m": fields.minutes, "s": int(fields.seconds)}
    return {**calendar, **clock, "W": week, "w": (thursday + 6) // 7}[letter]


def _name(letter: str, fields: CalendarFields, language: str, calendar: str | None) -> str:
    if letter in "MF":
        return str(borrowed(f"format-date(xs:date($a), '[{letter}n]', $b, (), ())", str(_day_of(fields)), language))
    names = {
        "P": "a.m." if fields.hours < 12 else "p.m.",
        "E": "ad" if fields.year > 0 else "bc",
        "C": calendar or "ad",
    }
    return names[letter]


def _in_digits_of(token: str, text: str) -> str:
    """With the digits of the script that the token is written in."""
    digit = next(filter(str.isdecimal, token), "0")
    return text.translate({ord("0") + value: ord(digit) - int(digit) + value for value in range(10)})


def _fraction(digits: str, token: str, least: int, most: int | None) -> str:
    """Cuts digits off, and never rounds. `most` is None if the picture gives no width."""
    signs = re.findall(r"[\d#]", token)
    if not re.fullmatch(r"\d+#*", "".join(signs)):
        raise XPathError("FOFD1340", f"{token!r} is not a picture of a fraction")
    least = max(least, len(signs) - signs.count("#"))
    most = max(most, len(signs)) if most else len(signs) if len(signs) > 1 else None
    digits = digits[:most].rstrip("0").ljust(least, "0")
    for separator in re.finditer(r"[^\d#]", token):
        if separator.start() < len(digits):
            digits = digits[: separator.start()] + separator[0] + digits[separator.start() :]
    return _in_digits_of(token, digits)


def _zone(zone: int | None, prefix: str, token: str, modifier: str) -> str:
    if zone is None:
        return "J" if token == "Z" else ""
    if not zone and modifier == "t":
        return "Z"
    if token == "Z" and not zone % 3600 and abs(zone) <= 12 * 3600:
        return _MILITARY_ZONES[zone // 3600 + 12]
    hours, minutes = divmod(abs(zone) // 60, 60)
    if re.fullmatch(r"\d\d?", token):
        text = f"{hours:0{len(token)}}" + f":{minutes:02}" * bool(minutes)
    else:
        layout = re.fullmatch(r"(\d\d?)(\W?)\d\d", token)
        text = f"{hours:0{len(layout[1])}}{layout[2]}{minutes:02}" if layout else f"{hours:02}:{minutes:02}"
    return prefix + ("-" if zone < 0 else "+") + _in_digits_of(token, text)
