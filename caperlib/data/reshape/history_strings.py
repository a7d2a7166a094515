"""Split detection histories such as 0110 into visits, and repeat rows by their frequency."""

import math
import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from caperlib.data import limits
from caperlib.data.cells.column_types import as_text
from caperlib.data.cells.scalars import clean, is_missing, name_key
from caperlib.data.columns import find_column, label, listing
from caperlib.data.messages import and_more, doubt, first_row, option, row_name, show
from caperlib.data.reading import derived, reading_of
from caperlib.errors import InputError

_HISTORY = re.compile(r"[01.\-]+( +[01.\-]+)*")
_DIGITS = re.compile(r"[0-9.\-]+( +[0-9.\-]+)*")
_NAMES = ("ch", "history", "histories", "capture history", "detection history", "encounter history")
# MARK's and PRESENCE's names for a frequency, and others that could as well name a covariate.
_FREQUENCY = re.compile(r"fre?q")
_LOOSER = re.compile(
    r"frequen\w+|freqs|counts?|n|num|number|(n|no|num|number)?( of)? ?(sites|plots|units|animals)"
)


def holds_histories(table: pd.DataFrame, name: str, binary: bool | None) -> bool:
    """Say whether the cells are runs of digits and skipped visits, not single responses."""
    column = table[name]
    texts = pd.Series([as_text(cell) for cell in column.dropna().unique()], dtype=str)
    if name in _declared(table):
        return bool(texts.str.len().max() > 1)
    is_text = column.dtype.kind == "O"
    if is_text and _all_match(texts, r"(?!\d+[.,]\d+$)[\d.\- ]{3,}"):
        return True
    texts = column.dropna().map(as_text).astype(str)
    runs = texts.str.fullmatch(_HISTORY.pattern) & ~texts.str.fullmatch(r"[01](\.0*)?|[.\-]+")
    # Counts of 10 and 11 look like histories too, until one starts with a zero.
    spelled_out = binary or (is_text and texts.str.match(r"0\d").any())
    return bool(spelled_out and runs.sum() > texts.str.fullmatch(r"1(\.0*)?").sum())


def history_columns(table: pd.DataFrame) -> list[str]:
    """The columns that hold histories by their name or, failing that, by all their cells."""
    return _declared(table) or [
        name
        for name, column in table.items()
        if column.dtype.kind == "O"
        and name not in reading_of(table).site_columns
        and _all_match(column.dropna().drop_duplicates().map(as_text), r"[01.\- ]{2,}")
    ]


def _declared(table: pd.DataFrame) -> list[str]:
    marked = reading_of(table).histories
    return [name for name in table if name_key(name) in _NAMES or name in marked]


def _all_match(texts: pd.Series, pattern: str) -> bool:
    return len(texts) > 0 and bool(texts.astype(str).str.fullmatch(pattern).all())


def history_texts(table: pd.DataFrame, column: str) -> list[str]:
    """The histories as typed, with ``-`` for ``?`` and nothing for a blank."""
    texts = ["" if pd.isna(cell) else clean(as_text(cell)) for cell in table[column]]
    return ["" if is_missing(text) else text.replace("?", "-") for text in texts]


def count_digits(texts: list[str]) -> int:
    """Return the number of digits per count in these histories, or refuse if it is unclear."""
    blocks = [block for text in texts for block in text.split()]
    if len({len(block) % 2 for block in blocks}) == 1 and len(blocks[0]) % 2:
        if not all(map(_HISTORY.fullmatch, blocks)):
            return 1
    elif _has_empty_tens(blocks):
        return 2
    raise InputError(
        f"Strings such as {show(max(texts))} may be detection histories, not counts, which need an "
        f"occupancy model. If they are counts, say how many digits each takes: "
        f"{option('digits', 1)}, or {option('digits', 2)} as in MARK."
    )


def _has_empty_tens(blocks: list[str]) -> bool:
    """Say whether every other digit is 0, as in the two-digit counts 03 01 00."""
    text = "".join(blocks)
    paired = all(len(block) % 2 == 0 for block in blocks)
    return paired and not text[::2].strip("0.-") and len(re.findall("[1-9]", text)) > 9


def spell_out(
    table: pd.DataFrame, texts: list[str], visits: int | None, digits: int | None
) -> NDArray[np.float64]:
    """One row of responses for each history."""
    if digits not in (None, 1, 2, 3) or (visits is not None and visits < 1):
        raise InputError("digits must be 1, 2 or 3, and visits at least 1.")
    pattern, width = _DIGITS if digits else _HISTORY, digits or 1
    advice = f" For counts or codes, say {option('digits', 1)} or 2."
    if odd := [at for at, text in enumerate(texts) if text and not pattern.fullmatch(text)]:
        raise InputError(
            f"A history holds only {'digits' if digits else '0, 1'}, and '-' or '.' for a visit "
            f"not made, but {row_name(table, odd[0])} has {show(texts[odd[0]])}"
            f"{and_more(len(odd))}.{'' if digits else advice}"
        )
    marks = [text.replace(" ", "") for text in texts]
    length = visits or math.ceil(max(map(len, marks), default=0) / width)
    limits.require_within(length, limits.VISITS_PER_SITE, "visits in a history")
    limits.require_table_within(length * len(table), 1)
    if visits:
        marks = [mark.zfill(length * width) if mark.isdigit() else mark for mark in marks]
    if odd := [at for at, mark in enumerate(marks) if mark and len(mark) != length * width]:
        raise InputError(
            f"The history {show(texts[odd[0]])} in {row_name(table, odd[0])} does not have "
            f"{length} visits{and_more(len(odd))}. Mark a visit that was not made with '-'. If a "
            "spreadsheet removed leading zeros, restore them by giving the number of visits, as "
            f"in {option('visits', length)}."
        )
    if not length:
        raise InputError("The column holds no detection histories.")
    if not digits and length > 2 and _has_empty_tens(marks):
        doubt(f"Every other visit is 0. If these are two-digit counts, say {option('digits', 2)}.")
    text = "".join(mark.ljust(length * width, "-") for mark in marks)
    codes = np.frombuffer(text.encode(), np.uint8).reshape(len(marks), length, width) - 48.0
    if (split := ((codes < 0).any(axis=2) != (codes < 0).all(axis=2)).any(axis=1)).any():
        raise InputError(
            f"In {row_name(table, int(split.argmax()))}, {show(texts[split.argmax()])} has a count "
            f"that is partly missing. A visit not made takes {width} dots."
        )
    return np.where(codes[..., 0] < 0, np.nan, codes @ 10.0 ** np.arange(width)[::-1])


def repeat_rows(
    table: pd.DataFrame,
    site: str,
    visits: list[str],
    frequency: str | bool | None,
    left: Collection[str],
) -> pd.DataFrame:
    """Give each site a row, where a column says how many sites share a history."""
    if frequency is None or frequency is True:
        frequency = _frequency_column(table, site, visits, left)
    if not frequency:
        return table
    name = find_column(table.columns, frequency, "the frequency")
    times = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    if (wrong := ~(np.isfinite(times) & (times >= 0) & (times == np.round(times)))).any():
        at = int(wrong.argmax())
        raise InputError(
            f"The frequency {name!r} must be a whole number of sites, 0 or more, but "
            f"{first_row(table, wrong)} has {show(table[name].iloc[at])}. "
            + ("No model here allows for MARK's losses on capture. " if times[at] < 0 else "")
            + "If it is not a frequency, say frequency=False (--frequency none)."
        )
    limits.require_table_within(times.sum() * len(visits), 1)
    limits.require_table_within(times.sum(), table.shape[1])
    if not times.sum():
        raise InputError(f"The frequency {name!r} is 0 throughout.")
    rows = np.repeat(np.arange(len(table)), times.astype(int))
    many = table.drop(columns=name).iloc[rows].reset_index(drop=True)
    if site in table and times.max() > 1:
        copy = (np.arange(len(rows)) - np.searchsorted(rows, rows) + 1).astype(str)
        suffix = np.where(times[rows] > 1, np.char.add("#", copy), "")
        labels = many[site].astype(object).map(label, na_action="ignore")
        many[site] = labels + suffix.astype(object)
    note = f"Repeated each of {len(table):,} rows as often as {name!r} says: {len(rows):,} sites."
    notes = [note] if (times != 1).any() else []
    return derived(many, table, rows, *notes, frequency=False)


def _frequency_column(
    table: pd.DataFrame, site: str, visits: list[str], left: Collection[str]
) -> str | None:
    free = [name for name in table.columns.drop(visits) if name_key(name) not in left]
    if sure := [name for name in free if _FREQUENCY.fullmatch(name_key(name))]:
        return sure[0]
    numeric = table[[name for name in free if name != site]].select_dtypes("number")
    whole = [c for c, x in numeric.items() if x.between(0, 1e9).all() and not (x % 1).any()]
    whole = [name for name in whole if table[name].max() > 1]
    named = [name for name in whole if _LOOSER.fullmatch(name_key(name))]
    # In a table of frequencies, no history comes twice with the same covariates.
    distinct = not table[visits].duplicated().any()
    rest = table.drop(columns=[*named, site], errors="ignore")
    if len(named) != 1 or rest.duplicated().any():
        # If few histories are possible, real sites would share some (the birthday problem).
        kinds = max(table[visits].nunique().max(), 2)
        possible = float(kinds) ** min(len(visits), 20)
        unlikely = len(table) > (np.sqrt(6 * possible) if site in table or kinds > 2 else 3)
        small = [c for c in whole if table[c].min() < 4 and table[c].duplicated().any()]
        named = small if distinct and unlikely else []
    elif site not in table and name_key(named[0]).startswith("freq"):
        return named[0]
    elif site not in table and distinct:
        doubt(
            f"Column {named[0]!r} was taken as the number of sites with each history. If it is "
            "not, say frequency=False (--frequency none)."
        )
        return named[0]
    if named:
        doubt(
            f"Each row was read as one site. If {listing(named, 3)} says how many sites share its "
            f"history, say {option('frequency', named[0])}; if not, frequency=False "
            "(--frequency none)."
        )
    return None
