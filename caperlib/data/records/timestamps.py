"""Read the time stamps of several tables, and put them on one scale of seconds."""

import re
from collections.abc import Mapping, Sequence
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from caperlib.data.cells import dates, scalars
from caperlib.data.columns import find_column, listing
from caperlib.data.messages import first_row, option, show
from caperlib.data.reading import reading_of
from caperlib.errors import InputError

# The column's name, seconds since 1970 as the clock showed them, and the offset from UTC.
Stamps = tuple[str, NDArray[np.float64], NDArray[np.float64]]


class Clock:
    """Reads times as seconds that can be compared: in UTC, unless no zone is known at all."""

    def __init__(self, zone: str | None, order: str | None, notes: list[str]) -> None:
        self.zone, self.order, self.notes = _read_zone(zone), order, notes
        self.zoned = self.bare = ""  # The first columns with times that state a zone, and not.

    def read(
        self, table: pd.DataFrame, roles: Mapping[str, Sequence[str]], needed: Any = True
    ) -> list[Stamps]:
        """Read a time for each role. Its columns are one stamp, or a date and a time of day."""
        columns = [_joined(table, role, names) for role, names in roles.items()]
        pieces = {own.name: _split(own) for own in columns if own.dtype.kind != "M"}
        texts = [text for days, *_ in pieces.values() for text in days.categories]
        valid: dict[object, dates.Readings] = {x: date for x in texts if (date := _readings(x))}
        order = self.order or dates.require_order(valid, show)
        if odd := [text for text, date in valid.items() if order not in date]:
            raise InputError(f"The date {show(odd[0])} is not in the order {order!r}.")
        result = []
        for column in columns:
            if column.name in pieces:
                days, seconds, offset = pieces[column.name]
                found = [valid.get(text, {}).get(order) for text in days.categories]
                midnight = pd.DatetimeIndex(found).round("s")
                shown = _seconds(midnight)[days.codes] + np.floor(seconds)
            else:
                shown = _seconds(column.dt.tz_localize(None))
                utc = np.nan if column.dt.tz is None else _seconds(column.dt.tz_convert(None))
                offset = shown - utc
            if (bad := np.isnan(shown) & needed).any():
                value = column.iloc[int(bad.argmax())]
                raise InputError(
                    f"Column {column.name!r} has "
                    f"{'a blank' if pd.isna(value) or value == '' else show(value)} in "
                    f"{first_row(table, bad)}, where a date is needed, such as 2023-06-13 or "
                    "2023-06-13 21:47. Correct it; if date and time have a column each, name both."
                )
            result.append((str(column.name), shown, offset))
        return result

    def seconds(self, name: str, shown: NDArray[Any], offset: NDArray[Any]) -> NDArray[Any]:
        """Convert stamps to UTC. Those with no offset are in the user's zone, if one was given."""
        seconds, bare = shown - np.nan_to_num(offset), np.isfinite(shown) & np.isnan(offset)
        self.zoned = self.zoned or (name if np.isfinite(shown + offset).any() else "")
        self.bare = self.bare or (name if bare.any() else "")
        if self.zone is None and self.zoned and self.bare:
            raise InputError(
                f"Some times in {self.zoned!r} state their time zone and some in {self.bare!r} do "
                f"not. Name the zone of the latter, as in {option('timezone', 'Europe/Paris')}, or "
                f"{option('timezone', '+01:00')} for clocks that ignore summer time."
            )
        if self.zone is None:
            return seconds
        local = pd.DatetimeIndex(shown[bare].astype("datetime64[s]"))
        first, second = (
            local.tz_localize(self.zone, np.full(len(local), summer), "NaT").tz_convert(None)
            for summer in (True, False)
        )
        if first.hasnans:
            raise InputError(
                f"Column {name!r} has {local[first.isna()][0]}, which clocks in {self.zone} "
                "skipped for summer time. If the device's clock never changed, give its offset, "
                f"as in {option('timezone', '+01:00')}."
            )
        if twice := (first != second).sum():
            self.notes.append(
                f"Times in {name!r} that occur twice as clocks go back: {twice:,}, taken as "
                "summer time."
            )
        seconds[bare] = _seconds(first)
        return seconds

    def describe(self) -> str:
        """Say how the times that were read have been compared."""
        if self.zone is None and not self.zoned:
            return "No time states a time zone: all were taken to be on the same clock."
        rest = f"; those that state none were taken to be in {self.zone}" if self.bare else ""
        return f"Times were compared in UTC, each from its own time zone{rest}."

    def local_dates(self, seconds: NDArray[Any], offset: NDArray[Any]) -> Any:
        """Turn seconds back into dates: in the user's zone, or else at the given offsets."""
        if self.zone is None:
            return (seconds + np.nan_to_num(offset)).astype("datetime64[s]")
        utc = pd.DatetimeIndex(seconds.astype("datetime64[s]"), tz="UTC")
        return utc.tz_convert(self.zone).tz_localize(None).to_numpy()


def _read_zone(name: str | None) -> tzinfo | None:
    """Find a time zone by its name, or by a fixed offset such as ``+01:00``."""
    if name is None:
        return None
    try:
        if re.fullmatch(dates.OFFSET, name, re.IGNORECASE | re.ASCII):
            return timezone(timedelta(seconds=dates.offset_seconds(name)))
        return ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        raise InputError(
            f"There is no time zone {show(name)}. Write a name such as 'Europe/Paris', or an "
            "offset from UTC such as '+01:00'."
        ) from None


def _joined(table: pd.DataFrame, role: str, names: Sequence[str]) -> pd.Series:
    """Return a column of stamps, or join a date and a time of day into one."""
    names = [find_column(table.columns, name, role) for name in names]
    if lost := [name for name in names if name in reading_of(table).zoned]:
        raise InputError(
            f"{listing(lost)} lost its time zone when it was read. Give the path of the file, "
            f"or read it with text={lost!r}."
        )
    if len(names) == 1:
        return table[names[0]]
    day, *times = (table[name].astype(str).mask(table[name].isna(), "") for name in names)
    joined = day.str.cat([time.replace("", "?") for time in times], sep=" ")
    return joined.rename(" + ".join(map(str, names)))


def _seconds(naive: pd.Series | pd.DatetimeIndex) -> NDArray[np.float64]:
    whole = naive.to_numpy().astype("datetime64[s]")
    return np.where(np.isnat(whole), np.nan, whole.astype(np.int64))


def _split(values: pd.Series) -> tuple[pd.Categorical, NDArray[Any], NDArray[Any]]:
    """Split stamps into dates, seconds and offsets. For speed, each distinct part is read once."""
    days: dict[str, int] = {}
    times: dict[str, int] = {}
    day_codes, time_codes = [], []
    for value in values.tolist():
        day, *time = dates.BEFORE_TIME.split(str(value), 1)
        day_codes.append(days.setdefault(day, len(days)))
        time_codes.append(times.setdefault(time[0] if time else "0:00", len(times)))
    read = [dates.time_of_day(scalars.clean(text)) for text in times]
    seconds, offset = np.array(read).reshape(-1, 2)[time_codes].T
    seconds[seconds > dates.DAY] = np.nan
    return pd.Categorical.from_codes(day_codes, pd.Index(days, dtype=object)), seconds, offset


def _readings(text: str) -> dates.Readings:
    """Read a date under each order. It may also be 2023:06:13, 20230613 or Excel's 45090.9."""
    text = scalars.clean(text).rstrip(",")
    if number := scalars.number(text):
        is_whole_day = number.with_point < 1e6 or text.isdigit()
        day = dates.from_number(number.with_point) if is_whole_day else None
        return dict.fromkeys(dates.ORDERS, day) if day else {}
    text = re.sub(r"^(\d{4}):(\d\d):", r"\1-\2-", text)
    return {} if ":" in text else dates.readings(text)
