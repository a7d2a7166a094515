"""Find columns by name, and treat their values as labels."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data.cells.scalars import as_headed, name_key, spelling_key
from caperlib.data.messages import show
from caperlib.errors import InputError


def require_table(table: object, what: str) -> pd.DataFrame:
    """Refuse anything that is not a table."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The {what} must be a DataFrame. Read a file with read_table(path).")
    return table


def require_choice(name: str, value: object, *choices: str) -> None:
    """Refuse an option that is given but is none of its choices."""
    if value is not None and value not in choices:
        raise InputError(f"{name} must be one of {listing(choices)}, not {value!r}.")


def as_names(values: Any) -> list[str]:
    """Return an argument that takes one name or several as a list."""
    return [str(value) for value in ([values] if pd.api.types.is_scalar(values) else values)]


def match_column(columns: Iterable[str], name: str) -> str | None:
    """The column called ``name``: exactly, or else ignoring case, accents and word separators."""
    columns, key = list(columns), name_key(name)
    matches = (
        [c for c in columns if c == name]
        or [c for c in columns if str(c).strip().casefold() == str(name).strip().casefold()]
        or [c for c in columns if name_key(as_headed(c)) == key]
    )
    if len(matches) > 1:
        raise InputError(f"'{name}' matches more than one column: {listing(matches)}. Rename one.")
    return matches[0] if matches else None


def find_column(columns: Iterable[str], name: str, role: str, advice: str = "") -> str:
    """Like :func:`match_column`, but a missing column is an error that names its ``role``."""
    columns = list(columns)
    found = match_column(columns, name)
    if found is None:
        close = difflib.get_close_matches(str(name), [str(c) for c in columns], n=1)
        numbered = close and re.fullmatch(rf"{re.escape(str(name))}[\W\d_]+\d", close[0])
        hint = f" Did you mean '{close[0]}'?" if close and not numbered else ""
        raise InputError(
            f"The table has no column '{name}' ({role}).{hint} Its columns are {listing(columns)}."
            + advice
        )
    return found


def listing(values: Iterable[Any], most: int = 20) -> str:
    """Quoted values for a message."""
    shown = list(values)
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(show(label(value)) for value in shown[:most]) + more


def slips(wanted: object, uses: pd.Series, found: int) -> list[str]:
    """Find rare labels, without digits, that may be misspellings of one with ``found`` rows."""
    key, rare = spelling_key(str(wanted)), uses.index[uses.between(1, max(1, found / 10))][:1000]
    words = {spelling_key(x): x for x in rare if isinstance(x, str) and not re.search(r"\d", x)}
    close = difflib.get_close_matches(key, words, cutoff=0.75 if len(key) < 8 else 0.88)
    return [words[each] for each in close]


def label(value: Any) -> str:
    """A value as text; 2010.0 is 2010, because one blank turns a whole column into floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def levels_of(values: pd.Series) -> list[Any]:
    """The distinct values: in a categorical's own order, or with site 2 before site 10."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return list(values.cat.remove_unused_categories().cat.categories)
    distinct = values.dropna().unique().tolist()
    if any(isinstance(value, str) for value in distinct):
        return sorted(distinct, key=_natural)
    return sorted(distinct)


def codes_of(values: pd.Series, levels: Iterable[Any]) -> np.ndarray:
    """The position of each value among ``levels``, compared as labels; -1 if blank or absent."""
    position = {label(level): i for i, level in enumerate(levels)}
    codes, distinct = pd.factorize(values)
    return np.array([*(position.get(label(value), -1) for value in distinct), -1])[codes]


def _natural(value: Any) -> tuple[list[Any], str]:
    pieces = re.split(r"(\d{1,100})", label(value))
    return [int(p) if i % 2 else p.casefold() for i, p in enumerate(pieces)], label(value)
