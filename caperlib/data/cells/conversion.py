"""Convert a column when a model uses it. If it is ambiguous, say which option settles that.

These checks look only at the table, so they also protect one that `read_table` never saw.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from caperlib.data import limits
from caperlib.data.cells import column_types, dates, scalars
from caperlib.data.columns import find_column
from caperlib.data.messages import and_more, doubt, first_row, option, row_name, show
from caperlib.data.order import season_start
from caperlib.data.reading import reading_of
from caperlib.errors import InputError

_PLACEHOLDER = re.compile(r"-?9{3,}|-99")
_WITH_UNIT = re.compile(r"([+-]?\d[\d.,]*) ?(%|[^\W\d_][^\d]{0,5}|°.?)")


def as_labels(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of sites, seasons, groups or categories, as typed."""
    series = table[name]
    if pair := reading_of(table).merged.get(name):
        raise InputError(
            f"Column {name!r} holds both {pair[0]} and {pair[1]}, which were read as one number. "
            f"If they are different labels, read it with {option('text', name)}; if not, "
            "spell them alike."
        )
    if not _is_text(series):
        return series
    first: dict[str, str] = {}
    for label in series.dropna().unique():
        other = first.setdefault(scalars.spelling_key(str(label)), label)
        if other != label:
            counts = series.value_counts()
            rare, usual = sorted([other, label], key=counts.__getitem__)
            raise InputError(
                f"Column {name!r} has {_cell(table, name, series.isin([rare]))} and {show(usual)} "
                f"elsewhere. If they are the same, read it with {option('spellings', 'merge')}; "
                f"if not, with {option('spellings', 'keep')}, or make the column categorical."
            )
    return series


def as_covariate(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a covariate as numbers, dates or labels. Times of day become hours.

    >>> as_covariate(pd.DataFrame({"start": ["05:30", "06:15"]}), "start").tolist()
    [5.5, 6.25]
    """
    series = table[name]
    if _is_text(series):
        converted = _from_text(table, name, _column(series))
        if converted is None:
            return as_labels(table, name)
        series = pd.Series(converted, index=series.index, name=name)
    if series.dtype.kind in "iuf":
        _check_placeholder(table, name, series.to_numpy(dtype=float, na_value=np.nan))
    if series.dtype.kind == "M" and season_start(series.dropna().dt.day_of_year):
        doubt(
            f"Dates count as the day of the year, but those in {name!r} seem to run over New "
            "Year, where that falls back to 1. Use a column of days since the season began."
        )
    return series


def as_coordinate(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column of positions, NaN where blank."""
    values = as_covariate(table, find_column(table.columns, name, "a coordinate"))
    if values.dtype.kind not in "iuf":  # as_covariate has refused infinity.
        raise InputError(f"The coordinate '{name}' must hold finite numbers.")
    return values.to_numpy(float, na_value=np.nan)


def as_response(
    table: pd.DataFrame, name: str, *, binary: bool, codes: Sequence[str] = ()
) -> NDArray[np.float64]:
    """Return counts or detections as floats, NaN where a visit was not made.

    ``codes`` says what 0, 1, 2... mean, if detections are of several kinds.
    """
    series = table[name]
    if series.dtype.kind in "biuf":
        counts = series.to_numpy(dtype=float, na_value=np.nan)
    else:
        column = _column(series)
        mark = _decimal_mark(table, name, column)

        def read(cell: object) -> float:
            if number := scalars.number(cell):
                return number.with_point if mark == "." else number.with_comma
            return scalars.DETECTIONS.get(str(cell).casefold(), -1.0) if binary else -1.0

        counts = column.spread(map(read, column.cells), float)
    highest = len(codes) - 1 if codes else 1 if binary else limits.COUNT
    wrong = ~np.isnan(counts) & ((counts < 0) | (counts > highest) | (counts != np.round(counts)))
    if wrong.any():
        value = series.iloc[int(wrong.argmax())]
        expected = "0 or 1, or no or yes" if binary else f"a whole number from 0 to {highest:,}"
        advice = _if_missing(value)
        if codes:
            *first, last = (f"{code} ({meaning})" for code, meaning in enumerate(codes))
            expected = f"{', '.join(first)} or {last}"
        if binary and (counts[wrong] > 1).all() and not _PLACEHOLDER.fullmatch(show(value)):
            advice = (
                "If these are counts, treat any above 0 as a detection, with --presence or "
                f"table[{name!r}].clip(upper=1); or fit a model of counts."
            )
        raise InputError(
            f"Column {name!r} must hold {expected}, but {row_name(table, int(wrong.argmax()))} has "
            f"{show(value)}{and_more(wrong.sum())}. {advice} A blank is a visit not made, never a "
            "zero."
        )
    _check_placeholder(table, name, counts)
    return counts


def _is_text(series: pd.Series) -> bool:
    return series.dtype.kind == "O" and not isinstance(series.dtype, pd.CategoricalDtype)


def _column(series: pd.Series) -> column_types.Column:
    codes, distinct = pd.factorize(series.astype(object))
    cells = [
        int(value) if isinstance(value, bool) else scalars.as_cell(value) for value in distinct
    ]
    return column_types.Column(np.array([*cells, ""], dtype=object)[codes])


def _from_text(table: pd.DataFrame, name: str, column: column_types.Column) -> NDArray[Any] | None:
    """Convert text that is really numbers, dates or times; return None for labels."""
    if not column.cells:
        return column.spread([], float)
    if column.numbers:
        return column_types.to_numbers(column, _decimal_mark(table, name, column))
    if column.dates:

        def place(cell: object) -> str:
            rows = column.spread((own == cell for own in column.cells), float) == 1
            return f"{_cell(table, name, rows)}, column {name!r}"

        order = dates.require_order(dict(zip(column.cells, column.dates, strict=True)), place)
        return column_types.to_dates(column, order)
    times = [dates.hours(cell) for cell in column.cells]
    if None not in times:
        return column.spread(times, float)
    _refuse_near_misses(table, name, column)
    return None


def _refuse_near_misses(table: pd.DataFrame, name: str, column: column_types.Column) -> None:
    """Stop a few stray cells from turning a measurement into dozens of categories."""
    categories = f"If the values are categories, write C({name}) in the formula."
    kinds: dict[str, Callable[[Any], object]] = {
        "number": scalars.number,
        "date": dates.readings,
        "time": lambda cell: dates.hours(cell) is not None,
        "yes or no": lambda cell: str(cell).casefold() in scalars.TRUTH,
    }
    for kind, fits in kinds.items():
        fitting = column.spread((bool(fits(cell)) for cell in column.cells), float)
        odd, good = fitting == 0, fitting == 1
        # "no" is also an ordinary level, as in no, light and heavy rain.
        if good.sum() >= (0.95 if kind == "yes or no" else 0.5) * (good | odd).sum():
            value, first = table[name].iloc[int(odd.argmax())], odd & (odd.cumsum() < 2)
            raise InputError(
                f"Column {name!r} has {_cell(table, name, first)}, which is not a {kind} like the "
                f"rest{and_more(odd.sum())}. {_if_missing(value)} {categories}"
            )
    texts = [str(cell) for cell in column.cells]
    if all(map(dates.lacks_year, texts)):
        raise InputError(
            f"Column {name!r} looks like dates with no year, such as {show(texts[0])}. "
            f"Add the year. {categories}"
        )
    units = [_WITH_UNIT.fullmatch(text) for text in texts]
    if len(units) > 4 and all(units) and len({unit[2] for unit in units if unit}) == 1:
        raise InputError(
            f"Column {name!r} holds numbers with a unit, such as {show(texts[0])}. Remove the "
            f"unit from the cells. {categories}"
        )


def _decimal_mark(table: pd.DataFrame, name: str, column: column_types.Column) -> str:
    if mark := column_types.decimal_mark([column], sep=None):
        return mark
    doubtful = column.spread((bool(number.doubts) for number in column.numbers), float) == 1
    number = column.numbers[[bool(own.doubts) for own in column.numbers].index(True)]
    raise InputError(
        f"Column {name!r} has {_cell(table, name, doubtful)}, which is "
        f"{number.with_point:g} if the decimal mark is a point and {number.with_comma:g} if it is "
        f"a comma. Read the file with {option('decimal', '.')} or {option('decimal', ',')}."
    )


def _check_placeholder(table: pd.DataFrame, name: str, numbers: NDArray[np.float64]) -> None:
    """Refuse infinity, and warn of a value such as 9999 that lies far from all the others."""
    if (infinite := np.isinf(numbers)).any():
        raise InputError(f"Column {name!r} is infinite in {first_row(table, infinite)}.")
    known = numbers[~np.isnan(numbers)]
    for extreme in (known.min(), known.max()) if known.size else ():
        rest = known[known != extreme]
        if rest.size > 2 and _PLACEHOLDER.fullmatch(f"{extreme:.15g}"):
            gap = np.abs(rest - extreme).min()
            if gap > 0.5 * abs(extreme) and gap > 2 * np.ptp(rest):
                doubt(
                    f"Column {name!r} has {_cell(table, name, numbers == extreme)}, far from all "
                    f"other values. {_if_missing(extreme)}"
                )


def _if_missing(value: object) -> str:
    """Offer to blank a value only if it could be a mark for missing: 3+ and ca. 5 are data."""
    text = value if isinstance(value, str) else show(value)
    if re.search(r"\d", text) and not re.fullmatch(r"-\d+|9{2,}|#.*", text):
        return "Correct the cell."
    return (
        f"Correct it or, only if it means 'missing', read the file with {option('na', text[:30])}."
    )


def _cell(table: pd.DataFrame, name: str, selected: Any) -> str:
    """Describe the first selected cell of a column, with its row and the number of others."""
    value = table[name].iloc[np.flatnonzero(selected)[0]]
    joined = "the covariates of the site in " if name in reading_of(table).joined else ""
    return f"{show(value)} in {joined}{first_row(table, selected)}"
