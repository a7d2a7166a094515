"""Find the order and the units of seasons, passes and distance classes from their labels.

If the column is an ordered categorical, its order is used instead.
"""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from caperlib.data.cells import dates
from caperlib.data.columns import label, levels_of, listing
from caperlib.data.messages import option
from caperlib.errors import InputError

# The column in which a stacked table keeps headers that may mean more than a number.
HEADING = "column heading"
METRES = {"m": 1, "km": 1000, "cm": 0.01, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344, "nmi": 1852}
_UNIT = re.compile(
    r"(km|kilomet(?:er|re)|(?<![a-z])(?:n?mi|mile|ft|feet|yd|yard|met(?:er|re)|c?m))s?\W*$"
)
_NUMBER = r"(\d{1,9}(?:\.\d+)?)"
_CLASS = re.compile(rf"\D*{_NUMBER} ?[a-z]* ?(?:[-–_,. ]|to) ?{_NUMBER}\D*", re.IGNORECASE)
_OPEN_CLASS = re.compile(rf"\D*?(<|≤|under|>|≥|over|)=? ?{_NUMBER}([^\d+]*\+)?\D*", re.IGNORECASE)


class Seasons(NamedTuple):
    """Seasons in order, with the time from each to the next where their labels tell it."""

    labels: list[Any]
    gaps: list[float]
    unit: str = ""
    unclear: bool = False

    @property
    def uneven(self) -> bool:
        """Whether the gaps differ. Dates a year apart may differ by some weeks."""
        slack = 1.4 if self.unit == "day" else 1 + 1e-9
        return bool(self.gaps) and not 0 < max(self.gaps) <= slack * min(self.gaps)

    def require_clear(self) -> None:
        """Refuse labels, such as spring and autumn, that do not show which came first."""
        if self.unclear:
            raise InputError(
                f"The order of the seasons {listing(self.labels, 6)} is not clear. List them from "
                f"first to last with {option('season_order', ['first', 'second'])} in read_survey, "
                "or make the column an ordered categorical."
            )

    def doubts(self) -> list[str]:
        """Warnings for a model in which each season leads to the next."""
        seasons, settle = listing(self.labels, 12), "season_order (--season-order)"
        if min(self.gaps, default=0) < 0:
            return [f"The seasons run {seasons}, but their labels suggest another order: {settle}."]
        uneven = (
            f"The seasons {seasons} are unevenly spaced, but each gap counts as one step. Add a "
            f"row with a blank response for a season that was not surveyed, or list it in {settle}."
        )
        return [uneven] if self.uneven else []


def is_ordered(values: pd.Series) -> bool:
    """Whether the user, or R, has put the labels in order."""
    return isinstance(values.dtype, pd.CategoricalDtype) and bool(values.cat.ordered)


def read_seasons(values: pd.Series) -> Seasons:
    """Put the labels of a column in the order of time.

    >>> read_seasons(pd.Series(["00/01", "98/99", "02/03"]))
    Seasons(labels=['98/99', '00/01', '02/03'], gaps=[2.0, 2.0], unit='year', unclear=False)
    """
    labels = levels_of(values)
    choices, unit = _times(labels) if len(labels) > 1 else ([[0] * len(labels)], "")
    orders = {tuple(np.argsort(times, kind="stable")) for times in choices}
    if len(orders) != 1:
        return Seasons(labels, [], unclear=not is_ordered(values))
    order = list(orders.pop())
    if is_ordered(values) or values.dtype.kind in "iuf":  # Numbers are their own order.
        order = list(range(len(labels)))
    gaps = np.diff(np.array(choices[0], dtype=float)[order]).tolist()
    return Seasons([labels[at] for at in order], gaps, unit)


def _times(labels: list[Any]) -> tuple[list[Any], str]:
    """Return a list of times for each possible reading of the labels, and their unit."""
    if all(isinstance(own, int | float) for own in labels):
        return [full_years(labels)], "year" if are_years(labels) else ""
    found = [dates.readings(own) for own in labels]
    if all(found):
        return [[own[o].toordinal() for own in found] for o in dates.possible_orders(found)], "day"
    typed = [label(own).casefold() for own in labels]
    texts = [re.sub(r"[^\W\d_]+", lambda word: dates.month_number(word[0]), t) for t in typed]
    if len({re.sub(r"[\W\d_]+", "0", text) for text in texts}) > 1:
        return [], ""
    numbers = [[int(number) for number in re.findall(r"\d{1,9}", text)] for text in texts]
    if len({len(own) for own in numbers}) > 1 or not re.search(r"\d", typed[0]):
        return [], ""
    fields = list(np.array(numbers).T)
    if len(fields) == 2 and ((fields[1] - fields[0]) % 100 == 1).all():  # Winters: 2015/16.
        return [full_years(fields[0])], "year"
    fields = [own for own in fields if np.ptp(own) or are_years(own)]
    years = [own for own in fields if are_years(own)]
    others = [own for own in fields if not are_years(own)]
    if len(fields) == 1 or not others:
        return [full_years(own) for own in fields[:1]], "year" if years else ""
    if years and len(others) == 1 and others[0].max() <= 12:
        # In 2019-1 and 2019-2, the small numbers may count surveys and not months.
        months = texts != typed or others[0].max() > 4
        within = others[0] if months else np.unique(others[0], return_inverse=True)[1]
        per_year = 12 if months else within.max() + 1
        return [years[0] * per_year + within], "month" if months else ""
    ranks = [np.unique(full_years(own), return_inverse=True)[1] for own in [*years[:1], *others]]
    # In 05/19 either number could be the year. A full year or a word (Y1 S2) settles the order.
    sure = years or (re.match(r"\D", texts[0]) and texts == typed) or max(map(max, fields)) < 5
    ways = [ranks] if sure else [ranks, ranks[::-1]]
    return [np.ravel_multi_index(way, [own.max() + 1 for own in way]) for way in ways], ""


def are_years(numbers: Any) -> bool:
    """Whether numbers look like years written in full."""
    return all(1900 < number < 2100 and number % 1 == 0 for number in numbers)


def full_years(numbers: Any) -> list[Any]:
    """Add the century to years of two digits that run over its turn, as 98, 99, 00 do."""
    own = np.array(numbers)
    if own.min() < 0 or own.max() > 99 or np.diff(np.sort(own)).max(initial=0) < 60:
        return own.tolist()
    return (own + np.where(own < 50, 2000, 1900)).tolist()


def season_start(days: Any) -> int:
    """The day of the year on which a season begins that runs over New Year; 0 if it does not."""
    days = np.unique(days)
    # The off-season is the longest gap in the calendar, which is usually the one over New Year.
    if days.size < 2 or np.diff(days).max() <= max(90, 365 + days[0] - days[-1]):
        return 0
    return int(days[np.diff(days).argmax() + 1])


def season_years(days: Sequence[Any]) -> list[int]:
    """The year of each date; for a survey over New Year, that in which its season began."""
    start = season_start([day.timetuple().tm_yday for day in days])
    return [day.year - (day.timetuple().tm_yday < start) for day in days]


def unit_in(text: str) -> str:
    """The unit of length that ends a name or label, if any.

    >>> unit_in("Length (km)"), unit_in("0-25m"), unit_in("arm")
    ('km', 'm', '')
    """
    unit = [*_UNIT.findall(text.casefold()), ""][0]
    spelt = {"mile": "mi", "feet": "ft", "yard": "yd", "meter": "m", "metre": "m"}
    return "km" if unit[:1] == "k" else spelt.get(unit, unit)


def bounds(labels: Sequence[Any]) -> list[tuple[float, float]]:
    """The two ends of each class of distance or time; none unless the labels are such classes.

    >>> bounds(["(25,50]", "0-25 m", ">50"])
    [(25.0, 50.0), (0.0, 25.0), (50.0, inf)]
    """
    found = []
    for text in (label(own)[:100] for own in labels):
        if (match := _OPEN_CLASS.fullmatch(text)) and (match[1] or match[3]):
            below = match[1].casefold() in ("<", "≤", "under")
            found.append((0.0, float(match[2])) if below else (float(match[2]), np.inf))
        elif match := _CLASS.fullmatch(text):
            found.append((float(match[1]), float(match[2])))
    apart = all(a[0] < a[1] <= b[0] < b[1] for a, b in pairwise(sorted(found)))
    return found if apart and len(found) == len(labels) > 1 else []


def by_observers(labels: Sequence[Any]) -> list[Any]:
    """Rank labels as first observer, second observer, both. Empty if none means both.

    >>> by_observers(["x11", "x01", "x10"]), by_observers(["both", "A only", "B only"])
    ([2, 1, 0], [2, 0, 1])
    """
    words = [" ".join(re.findall(r"\d+|[a-z]+|[&+]", label(own).casefold())) for own in labels]
    coded = any(re.search(r"\b11\b", own) for own in words)
    second = r"\b(0?1)\b" if coded else r"\b(b|2|second(ary)?|rear)\b|b ?only"
    both = r"\b(11|12|ab|and|shared|common|joint|together)\b|both|[&+]"
    ranks = [2 if re.search(both, own) else int(bool(re.search(second, own))) for own in words]
    return ranks if len(ranks) == 3 and ranks.count(2) == 1 else []


def order_cells(
    values: pd.Series, ranks_of: Callable[[list[Any]], list[Any]]
) -> tuple[list[Any], list[str]]:
    """The labels of passes, cells or classes in order, if that is known, and any doubt about it."""
    labels = levels_of(values if is_ordered(values) else values.astype(object))
    meant = [labels[at] for _, at in sorted((r, at) for at, r in enumerate(ranks_of(labels)))]
    if not is_ordered(values):  # Labels such as pass 1 to pass 10 keep their natural order.
        counted = [re.findall(r"\d+", label(own))[-1:] for own in labels]
        is_numbered = counted == [[str(k + 1)] for k in range(len(labels))]
        return meant or (labels if is_numbered else []), []
    conflict = (
        f"The counts were taken in the order given, {listing(labels)}, but their labels suggest "
        f"{listing(meant)}. If so, list them in that order, as in response= (--response)."
    )
    return labels, [conflict] if meant and meant != labels else []
