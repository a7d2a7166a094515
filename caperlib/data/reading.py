"""The record of how a table was read. Each stage adds to it, and a model shows it."""

import zlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray


@dataclass(eq=False)
class Reading:
    """How a table was read."""

    # The user's options.
    decimal: str | None = None
    spellings: str | None = None
    date_order: str | None = None
    effort: str | None = None
    pooled: bool = False  # The rows of a site belong together, whatever their columns suggest.

    # What the format declares.
    site_columns: list[str] = field(default_factory=list)  # Never visits, whatever their names.
    frequency: str | bool | None = None  # The column of frequencies, or False if there is none.
    units: dict[str, str] = field(default_factory=dict)  # From a row under the header.

    # What the stages found.
    file: str = ""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # Warnings raised on the way, for a report.
    roles: dict[str, str] = field(default_factory=dict)
    rows: NDArray[np.int64] | None = None  # The file's row number for each row of the table.
    checksum: tuple[int, int] = (0, 0)  # Shows whether ``rows`` still describes the table.
    unnamed: bool = False  # The file names no columns, and the user's names are not yet given.
    numbers_sites: bool = False  # If there is no column of sites, the rows are numbered.
    histories: list[str] = field(default_factory=list)  # Columns known to hold history strings.
    header_doubt: str = ""  # Why the header could be a row of data.
    titled: dict[str, str] = field(default_factory=dict)  # Names, joined to a title above them.
    merged: dict[str, list[str]] = field(default_factory=dict)  # Labels that became one number.
    zoned: list[str] = field(default_factory=list)  # Times that lost their offset from UTC.
    joined: list[str] = field(default_factory=list)  # Columns from a table of covariates.
    stacked: dict[str, str] = field(default_factory=dict)  # What each response column stood for.
    unstacked: dict[str, str] = field(default_factory=dict)  # Why a variable was not stacked.


class _Carrier(str):
    """A string that holds the record, since pandas copies ``attrs`` and saves them as JSON."""

    reading: Reading

    def __deepcopy__(self, memo: Any) -> "_Carrier":
        return self


def reading_of(table: pd.DataFrame) -> Reading:
    """The record of a table; an empty one if caperlib did not read it."""
    return getattr(table.attrs.get("reading"), "reading", None) or Reading()


def attach(table: pd.DataFrame, reading: Reading, **changes: Any) -> pd.DataFrame:
    """Give a new table its record. Users see the ``notes`` and ``roles`` in ``table.attrs``."""
    reading = replace(reading, checksum=_checksum(table), **changes)
    carrier = _Carrier(f"{reading.file} {reading.checksum}")
    carrier.reading = reading
    table.attrs |= {"reading": carrier, "notes": list(reading.notes)}
    table.attrs |= {"roles": dict(reading.roles)} if reading.roles else {}
    return table


def derived(
    table: pd.DataFrame,
    source: pd.DataFrame,
    positions: ArrayLike | None = None,
    *notes: str,
    **changes: Any,
) -> pd.DataFrame:
    """Copy the record of ``source`` to a table that was made from its rows at ``positions``."""
    reading, rows = reading_of(source), file_rows(source)
    table.attrs = dict(source.attrs)
    if rows is not None and positions is not None:
        rows = rows[np.asarray(positions)]
    return attach(table, reading, rows=rows, notes=[*reading.notes, *notes], **changes)


def file_rows(table: pd.DataFrame) -> NDArray[np.int64] | None:
    """Return the file's row numbers, unless rows were moved or removed after it was read."""
    reading = reading_of(table)
    if reading.rows is None or len(reading.rows) != len(table):
        return None
    unchanged = _checksum(table.iloc[:, : reading.checksum[0]]) == reading.checksum
    return reading.rows if unchanged else None


def _checksum(table: pd.DataFrame) -> tuple[int, int]:
    sample = table.iloc[:: len(table) // 300 + 1].to_numpy(dtype=object)
    return table.shape[1], zlib.crc32(repr(sample.tolist()).encode())
