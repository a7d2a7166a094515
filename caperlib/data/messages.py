"""Warn of doubtful readings, and name rows and options as the user knows them."""

import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from caperlib.data.reading import Reading, file_rows, reading_of
from caperlib.errors import CaperlibWarning, InputError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_RAISED: ContextVar[tuple[list[str], ...]] = ContextVar("doubts", default=())


class OptionError(InputError):
    """A file cannot be read until the user gives an option of `read_table`."""


class SheetError(OptionError):
    """A file holds several tables, and the user must choose one with ``sheet``."""


def doubt(message: str) -> None:
    """Warn of a reading that could change an estimate."""
    for raised in _RAISED.get():
        raised.append(message)
    warnings.warn(message, CaperlibWarning, stacklevel=2)


def keeps_doubts(stage: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Record a function's warnings in the `Reading` of the table or survey that it returns."""

    @wraps(stage)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        raised: list[str] = []
        token = _RAISED.set((*_RAISED.get(), raised))
        try:
            result: Any = stage(*arguments, **options)
        finally:
            _RAISED.reset(token)
        record: Reading = reading_of(result) if isinstance(result, pd.DataFrame) else result.reading
        record.doubts = list(dict.fromkeys([*record.doubts, *raised]))
        return result

    return run


@contextmanager
def blame(place: str) -> Iterator[None]:
    """Put the name of a file or table before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from error.__cause__


def option(name: str, value: object) -> str:
    """Spell an option for Python and for the command line.

    >>> option("header_row", 3)
    'header_row=3 (--header-row 3)'
    """
    python = json.dumps(value, ensure_ascii=False)
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    shell = text if re.fullmatch(r"[\w.,/+-]+", text) else json.dumps(text, ensure_ascii=False)
    shell = f"'{text}'" if "$" in text else shell  # As in R's data$y.
    return f"{name}={python} (--{name.replace('_', '-')} {shell})"


def show(value: object) -> str:
    """Quote a cell, shortened and with control characters made visible."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    if isinstance(value, float):
        return "a blank" if np.isnan(value) else f"{value:.12g}"
    return str(value)


def row_name(table: pd.DataFrame, position: int) -> str:
    """Name a row as a spreadsheet numbers it or, for any other table, by its index label."""
    rows = file_rows(table)
    return f"row {table.index[position]}" if rows is None else f"row {rows[position]} of the file"


def first_row(table: pd.DataFrame, selected: Any) -> str:
    """Name the first of the selected rows, and count the others."""
    rows = np.flatnonzero(selected)
    return row_name(table, rows[0]) + and_more(len(rows))


def and_more(count: int) -> str:
    """Say how many faults follow the one that a message shows."""
    return f" (and {count - 1:,} more)" if count > 1 else ""
