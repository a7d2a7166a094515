"""Give each column of cells its type: numbers, dates or text.

An ambiguous column stays text, exactly as typed. `conversion` reports it only if a model uses the
column, so that a fault in an unused column blocks nothing.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from datetime import datetime
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from caperlib.data.cells import dates, scalars
from caperlib.data.reading import Reading

_DATE_HEADER = re.compile(r"(?<![a-z])(date|datum|fecha)|date(?![a-z])", re.IGNORECASE)
_TRUTH = scalars.TRUTH | {"0": 0.0, "1": 1.0}
# Digits that would lose something as a number: 007, a 16-digit tag, 2E1.
_CODE = re.compile(r"0\d+|\d{16,}|\d+E\d+", re.ASCII)
_HISTORY = re.compile(r"[01.\-]{3,}")


class Column:
    """The distinct cells of a column, each read once however often it occurs."""

    def __init__(self, raw: NDArray[np.object_], na: Collection[str] = (), as_text: bool = False):
        self.codes, distinct = pd.factorize(raw)
        self.as_text = as_text
        na = () if as_text else na
        blanks = (
            {""} if as_text else scalars.MISSING | {scalars.clean(mark).casefold() for mark in na}
        )
        sentinels = {value.with_point for mark in na if (value := scalars.number(mark))}

        def is_blank(cell: object) -> bool:
            if isinstance(cell, str) and cell.casefold() in blanks:
                return True
            value = scalars.number(cell) if sentinels else None
            return value is not None and value.with_point in sentinels

        self.present = np.array([not is_blank(cell) for cell in distinct], dtype=bool)
        self.cells: list[Any] = list(distinct[self.present])

    @cached_property
    def numbers(self) -> list[scalars.Number]:
        """Every cell as a number, with yes and no as 1 and 0; empty if one cannot be."""
        if found := self._read_all(scalars.number):
            return found
        if self.is_yes_or_no:
            truths = (_TRUTH[str(cell).casefold()] for cell in self.cells)
            return [scalars.Number(truth, truth) for truth in truths]
        return []

    @property
    def is_yes_or_no(self) -> bool:
        """Whether every cell is yes or no, true or false, 1 or 0."""
        return all(str(cell).casefold() in _TRUTH for cell in self.cells)

    @cached_property
    def dates(self) -> list[dates.Readings]:
        """Every cell as a date; empty if one cannot be."""
        return self._read_all(dates.readings)

    def _read_all(self, read: Callable[[object], Any]) -> list[Any]:
        found = list(takewhile(bool, map(read, self.cells)))
        return found if len(found) == len(self.cells) else []

    @property
    def is_coded(self) -> bool:
        """Whether the digits are labels or detection histories, which must stay text."""
        if any(isinstance(cell, str) and _CODE.fullmatch(cell) for cell in self.cells):
            return True
        if not all(isinstance(cell, str) and _HISTORY.fullmatch(cell) for cell in self.cells):
            return False
        same_length = len({len(cell) for cell in self.cells}) == 1
        return same_length and len({(cell.find("."), cell.find("-")) for cell in self.cells}) > 1

    def spread(self, values: Iterable[Any], dtype: Any = object) -> NDArray[Any]:
        """Expand one value per distinct cell to one per row. Blank cells stay blank."""
        distinct = np.full(len(self.present), None, dtype=object)
        distinct[self.present] = list(values)
        return distinct.astype(dtype)[self.codes]


def as_text(cell: object) -> str:
    """Spell a spreadsheet's number or date as the spreadsheet would."""
    if isinstance(cell, datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def decimal_mark(
    own: Iterable[Column], table: Iterable[Column] = (), sep: str | None = ""
) -> str | None:
    """Decide what ``1,234`` or ``1.234`` means in these columns, or return None.

    Only the columns themselves can show that a mark separates thousands. The rest of the table
    can only confirm that it is the decimal mark. ``sep`` is the file's separator, None if unknown.
    """
    numbers = [number for column in own for number in column.numbers]
    doubts = {number.doubts for number in numbers} - {""}
    proofs = {number.proves for number in numbers} - {""}
    if not doubts:
        return "."
    if proofs:
        return proofs.pop() if len(proofs) == 1 else None
    elsewhere = {number.proves for column in table for number in column.numbers} - {""}
    if doubts == {"."} and (sep == "," or (sep not in (";", None) and not elsewhere)):
        return "."
    return doubts.pop() if len(doubts) == 1 and doubts == elsewhere else None


def date_order(own: Iterable[Column], table: Iterable[Column] = ()) -> str | None:
    """Decide the order of day and month from these columns, then the table, or return None."""
    own_dates = [date for column in own for date in column.dates]
    if dates.half_converted(own_dates):
        return None
    for evidence in (own_dates, own_dates + [date for column in table for date in column.dates]):
        orders = dates.possible_orders(evidence)
        if dates.agree(own_dates, orders):
            return orders[0]
    return None


def to_numbers(column: Column, mark: str) -> NDArray[Any]:
    """Convert a column of numbers, to integers where that loses nothing."""
    values = column.spread(
        (number.with_point if mark == "." else number.with_comma for number in column.numbers),
        float,
    )
    whole = np.all((np.abs(values) < 2**53) & (values == np.round(values)))
    return values.astype(np.int64) if whole else values


def to_dates(column: Column, order: str) -> NDArray[Any]:
    """Convert a column of dates."""
    return column.spread((date[order] for date in column.dates), "datetime64[us]")


def typed_table(columns: dict[str, Column], reading: Reading, sep: str) -> pd.DataFrame:
    """Type every column. Those of one wide variable (date.1, date.2) are decided together."""
    families: dict[str, dict[str, Column]] = defaultdict(dict)
    for name, column in columns.items():
        stem = re.sub(r"[\W\d_]+$", "", name.casefold())
        families[name if stem == "column" else stem][name] = column
    typed = [column for column in columns.values() if not column.as_text]
    result: dict[str, Any] = {}
    for family in families.values():
        own = [column for column in family.values() if not column.as_text]
        mark = reading.decimal or decimal_mark(own, typed, sep)
        own_dates = [date for column in own for date in column.dates]
        own_order = (reading.date_order or date_order(own, typed)) if own_dates else None
        if not all(own_order in date for date in own_dates):
            own_order = None
        # If rain.2 holds "no" and "light", the "no" that fills rain.1 is a label too.
        has_labels = any(column.cells and not column.numbers for column in own)
        labels = {}
        for name, column in family.items():
            is_text = column.as_text or (has_labels and column.cells and column.is_yes_or_no)
            values = None if is_text else _convert(name, column, mark, own_order, reading.notes)
            if values is None:
                labels[name] = column
                continue
            result[name] = values
            if pair := _merged_spellings(column):
                reading.merged[name] = pair
        result |= _labels(labels, reading.spellings)
    timed = [name for name in columns if result[name].dtype.kind == "M"]
    reading.zoned = [name for name in timed if any(map(dates.has_offset, columns[name].cells))]
    if zoned := ", ".join(reading.zoned):
        reading.notes.append(f"Kept the clock times of {zoned}, without their offsets from UTC.")
    return pd.DataFrame({name: result[name] for name in columns})


def _convert(
    name: str, column: Column, mark: str | None, order: str | None, notes: list[str]
) -> NDArray[Any] | None:
    if not column.cells:
        return column.spread([], float)
    if column.numbers and not column.is_coded:
        if _DATE_HEADER.search(name):
            days = [dates.from_number(number.with_point) for number in column.numbers]
            if all(days):
                notes.append(f"Read {name!r} as dates: {column.cells[0]} is {days[0]:%d %B %Y}.")
                return column.spread(days, "datetime64[us]")
        mark = mark if any(number.doubts for number in column.numbers) else "."
        return to_numbers(column, mark) if mark else None
    if column.dates and order:
        return to_dates(column, order)
    return None


def _merged_spellings(column: Column) -> list[str]:
    """Find two cells, such as 1.1 and 1.10, that are one number but may be two labels."""
    first: dict[float, str] = {}
    for cell, number in zip(column.cells, column.numbers, strict=False):
        value = number.with_point
        if isinstance(cell, str) and value % 1 and first.setdefault(value, cell) != cell:
            return [first[value], cell]
    return []


def _labels(columns: dict[str, Column], spellings: str | None) -> dict[str, Any]:
    """Keep columns as text. ``spellings`` says whether ``Pine`` and ``pine`` are one label."""
    labels = {name: column.spread(map(as_text, column.cells)) for name, column in columns.items()}
    if spellings is None:
        return labels
    uses = Counter(label for values in labels.values() for label in values if label is not None)
    usual: dict[str, str] = {}
    for label in sorted(uses, key=lambda label: (-uses[label], label)):
        usual.setdefault(scalars.spelling_key(label), label)
    if len(usual) == len(uses):
        return labels
    if spellings == "keep":
        # A model accepts the levels of a categorical column without checking their spelling.
        return {name: pd.Categorical(values, sorted(uses)) for name, values in labels.items()}
    return {
        name: column.spread(usual[scalars.spelling_key(as_text(cell))] for cell in column.cells)
        for name, column in columns.items()
    }
