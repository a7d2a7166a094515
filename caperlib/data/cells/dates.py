"""Read dates and times in their common spellings, without guessing between day and month."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from math import isnan, nan

from caperlib.data.messages import option
from caperlib.errors import InputError

ORDERS = ("dmy", "mdy", "ymd")
DAY = 86_400  # seconds
OFFSET = r"z|(?:utc|gmt) ?(?:[+-]\d\d?(?::?\d\d)?)?|[+-](?:\d\d(?::?\d\d)?|\d:\d\d)"
BEFORE_TIME = re.compile(r"[\sTt_](?=\d\d?:\d\d|\d{6}(?!\d))")

_MONTH_NAMES = (
    "january janvier januar enero",
    "february février februar febrero",
    "march mars märz marzo mrz",
    "april avril abril",
    "may mai mayo",
    "june juin juni junio",
    "july juillet juli julio",
    "august août agosto",
    "september septembre septiembre",
    "october octobre oktober octubre",
    "november novembre noviembre",
    "december décembre dezember diciembre",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, 5, None)
    if name[:length] != "jui"
}
_TIME = re.compile(
    r"(\d\d?)(?:[:h]|(?=\d{4}))([0-5]\d)(?::?([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    rf"({OFFSET})?",
    re.ASCII,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_NUMERIC = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?", re.ASCII)
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH = r"(?P<month>[^\W\d_]{3,10})"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAMED = [
    re.compile(pattern)
    for pattern in (
        rf"{_DAY}[-/. ]*{_MONTH}[-/., ]*{_YEAR}",
        rf"{_MONTH}[-/. ]+{_DAY}[-/., ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/. ]+{_MONTH}[-/. ]+{_DAY}",
    )
]
_YEARLESS = re.compile(
    r"\d\d?[-/. ]+([^\W\d_]+)\.?|([^\W\d_]+)[-/. ]+\d\d?|\d\d?/\d\d?|\d\d?\.\d\d?\."
)

Readings = dict[str, datetime]


def readings(cell: object) -> Readings:
    """Return the date that a cell means under each order that fits it.

    >>> sorted(readings("03/04/2021")), sorted(readings("18/04/2021"))
    (['dmy', 'mdy'], ['dmy'])
    >>> readings("2021-04-18 12:75")
    {}
    """
    if isinstance(cell, datetime):
        return dict.fromkeys(ORDERS, cell.replace(tzinfo=None))
    if not isinstance(cell, str) or not 6 <= len(cell) <= 50:
        return {}
    text, *time = BEFORE_TIME.split(_WEEKDAY.sub("", cell.casefold()), 1)
    seconds, _ = time_of_day(time[0] if time else "0:00")
    found = {}
    for order, (year, month, day) in _fields(text.rstrip(", ")).items():
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        with suppress(ValueError):
            if len(year) > 1 and 1700 < century + int(year) < 2200 and seconds <= DAY:
                midnight = datetime(century + int(year), int(month), int(day))
                found[order] = midnight + timedelta(seconds=seconds)
    return found


def time_of_day(text: str) -> tuple[float, float]:
    """Return the seconds since midnight and the offset from UTC. Either is NaN if not given."""
    if not (match := _TIME.fullmatch(text.lower())):
        return nan, nan
    hour, minute, second, half, offset = match.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half and int(hour) <= 12 else int(hour)
    seconds = hours * 3600 + int(minute) * 60 + float(second.replace(",", ".") or 0)
    return seconds, offset_seconds(offset) if offset else nan


def hours(cell: object) -> float | None:
    """Read a time of day, with no offset from UTC, as hours since midnight.

    >>> hours("5:30 pm")
    17.5
    """
    seconds, offset = time_of_day(str(cell))
    is_time = re.match(r"\d\d?[:hH]", str(cell)) and not isnan(seconds)
    return seconds / 3600 if is_time and isnan(offset) else None


def offset_seconds(text: str) -> float:
    """Read an offset from UTC, such as ``+02:00`` or ``Z``."""
    if not (match := re.search(r"([+-])(\d\d?):?(\d\d)?$", text)):
        return 0
    return float(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)


def possible_orders(dates: Iterable[Readings]) -> list[str]:
    """Return the orders that fit every date."""
    dates = list(dates)
    orders = [order for order in ORDERS if all(order in date for date in dates)]
    if "ymd" in orders and len(orders) > 1:
        # 18/04/21 could be in 2018. Accept that only if the survey then spans fewer years.
        years = {order: len({date[order].year for date in dates}) for order in orders}
        if years.pop("ymd") >= min(years.values()):
            orders.remove("ymd")
    return orders


def agree(dates: Iterable[Readings], orders: list[str]) -> bool:
    """Say whether the choice among these orders makes no difference."""
    return bool(orders) and all(len({date[order] for order in orders}) == 1 for date in dates)


def half_converted(dates: Iterable[Readings]) -> bool:
    """Detect a spreadsheet that converted the dates it could, with day and month swapped.

    Those with a day above 12 stay as they were typed; all the others become date cells.
    """
    converted: list[datetime] = []
    typed: list[datetime] = []
    for date in dates:
        if len(date) == len(ORDERS) and len(set(date.values())) == 1:
            converted.append(date["dmy"])
        else:
            typed.extend(value for order, value in date.items() if order != "ymd")
    return (
        bool(typed)
        and all(date.day > 12 for date in typed)
        and all(date.day <= 12 for date in converted)
        and any(date.day != date.month for date in converted)
    )


def require_order(found: Mapping[object, Readings], place: Callable[[object], str]) -> str:
    """Return the order of day and month, or refuse. ``place`` describes a cell for a message."""
    orders = possible_orders(found.values())
    if half_converted(found.values()):
        raise InputError(
            "The dates have two spellings, split by whether the day is above 12: a spreadsheet "
            f"has probably swapped day and month in some, such as {place(next(iter(found)))}. "
            f"Retype them or, if they are right, give {option('dates', [*orders, 'dmy'][0])}."
        )
    if not orders:
        usual = max(ORDERS, key=lambda order: sum(order in date for date in found.values()))
        odd = next(cell for cell, date in found.items() if usual not in date)
        raise InputError(
            f"The date {place(odd)} has day and month in another order than the other dates. "
            "Write them all one way, best as 2023-06-13."
        )
    for cell, date in found.items():
        if not agree([date], orders):
            choices = (f"{option('dates', order)} for {date[order]:%d %B %Y}" for order in orders)
            raise InputError(
                f"Nothing shows the order of day and month in {place(cell)}. Give "
                f"{' or '.join(choices)}."
            )
    return orders[0]


def month_number(word: str) -> str:
    """Replace a month's name by two digits. Any other word is returned unchanged."""
    return f" {_MONTHS[word]:02} " if word in _MONTHS else word


def has_offset(cell: object) -> bool:
    """Say whether a time ends in ``Z`` or ``+02:00``, which `readings` leaves out."""
    return not isnan(time_of_day(BEFORE_TIME.split(str(cell), 1)[-1])[1])


def lacks_year(text: str) -> bool:
    """Say whether text looks like ``18-Apr`` or ``4/18``."""
    match = _YEARLESS.fullmatch(text.casefold())
    return match is not None and (match[1] or match[2] or "jan") in _MONTHS


def from_number(value: float) -> datetime | None:
    """Read 20210418, or a spreadsheet's day number between 1982 and 2064."""
    if 30_000 <= value <= 60_000:
        return datetime(1899, 12, 30) + timedelta(days=value)
    if 19_000_000 < value < 21_000_000:
        with suppress(ValueError):
            return datetime.strptime(f"{value:.0f}", "%Y%m%d")
    return None


def _fields(text: str) -> dict[str, tuple[str, str, str]]:
    """Split a date into year, month and day under each order."""
    if match := _NUMERIC.fullmatch(text):
        first, _, second, third = match.groups()
        if len(first) == 4:
            return dict.fromkeys(ORDERS, (first, second, third))
        return {
            "dmy": (third, second, first),
            "mdy": (third, first, second),
            "ymd": (first, second, third),
        }
    for pattern in _NAMED:
        if (match := pattern.fullmatch(text)) and match["month"] in _MONTHS:
            return dict.fromkeys(
                ORDERS, (match["year"], str(_MONTHS[match["month"]]), match["day"])
            )
    return {}
