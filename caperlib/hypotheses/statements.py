"""Hypotheses about occupancy rates, written as one would say them.

Seasons are named by their labels. A period includes both its ends and defaults to the whole survey.
``of`` names a species or a state, where there are several.
"""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from caperlib.errors import InputError
from caperlib.hypotheses.rates import Rates
from caperlib.numerics import Floats

# Differences are rounded so that equal fractions tie: in floating point, 0.4 - 0.3 exceeds 0.1.
_DECIMALS = 12


@dataclass(frozen=True, repr=False)
class Hypothesis:
    """A statement about the rates. Combine with ``&`` (and), ``|`` (or) and ``~`` (not).

    >>> decrease(2011, 2014) & ~below(0.2, 2015)
    (decrease from 2011 to 2014) and (not (rate in 2015 < 0.2))
    """

    description: str
    holds: Callable[[Rates], NDArray[np.bool_]]

    def _join(self, other: "Hypothesis", word: str, combine: Callable) -> "Hypothesis":
        if not isinstance(other, Hypothesis):
            raise InputError(_BRACKETS)
        return Hypothesis(
            f"({self}) {word} ({other})", lambda r: combine(self.holds(r), other.holds(r))
        )

    def __and__(self, other: "Hypothesis") -> "Hypothesis":
        return self._join(other, "and", operator.and_)

    def __or__(self, other: "Hypothesis") -> "Hypothesis":
        return self._join(other, "or", operator.or_)

    def __invert__(self) -> "Hypothesis":
        return Hypothesis(f"not ({self})", lambda rates: ~self.holds(rates))

    def __bool__(self) -> bool:
        raise InputError(_BRACKETS)

    def __repr__(self) -> str:
        return self.description

    def named(self, description: str) -> "Hypothesis":
        """The same hypothesis under a description of your own."""
        return Hypothesis(description, self.holds)


_BRACKETS = (
    "Combine hypotheses with &, | and ~, with each comparison in brackets: (a < b) & (b < c). "
    "Python's 'and', 'or', 'not' and a < b < c cannot be used."
)


def _operator(symbol: str, apply: Callable, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Quantity", other: "Quantity | float") -> "Quantity":
        left, right = (_quantity(other), self) if reflected else (self, _quantity(other))

        def values(rates: Rates) -> Floats:
            with np.errstate(divide="ignore", invalid="ignore"):
                return apply(left.values(rates), right.values(rates))

        return Quantity(f"({left} {symbol} {right})", values)

    return method


def _comparison(symbol: str, compare: Callable) -> Callable[..., Any]:
    def method(self: "Quantity", other: "Quantity | float") -> Hypothesis:
        gap = self - other
        description = f"{self} {symbol} {_quantity(other)}"
        return Hypothesis(description, lambda rates: _all_hold(compare, gap.values(rates), rates))

    return method


@dataclass(frozen=True, eq=False, repr=False)
class Quantity:
    """A rate, or arithmetic on rates. Comparing it gives a `Hypothesis`."""

    description: str
    values: Callable[[Rates], Floats]

    __array_ufunc__ = None  # a NumPy number on the left defers to these operators
    __add__, __radd__ = _operator("+", np.add), _operator("+", np.add, True)
    __sub__, __rsub__ = _operator("−", np.subtract), _operator("−", np.subtract, True)
    __mul__, __rmul__ = _operator("×", np.multiply), _operator("×", np.multiply, True)
    __truediv__, __rtruediv__ = _operator("/", np.divide), _operator("/", np.divide, True)
    __lt__, __le__ = _comparison("<", np.less), _comparison("≤", np.less_equal)
    __gt__, __ge__ = _comparison(">", np.greater), _comparison("≥", np.greater_equal)
    __eq__, __ne__ = _comparison("=", np.equal), _comparison("≠", np.not_equal)

    def __abs__(self) -> "Quantity":
        return Quantity(f"|{self}|", lambda rates: np.abs(self.values(rates)))

    def __rand__(self, other: object) -> Hypothesis:
        raise InputError(_BRACKETS)

    __ror__ = __and__ = __or__ = __rand__

    def __repr__(self) -> str:
        return self.description


def _quantity(value: Quantity | float) -> Quantity:
    if isinstance(value, Quantity):
        return value
    if not isinstance(value, Real) or not np.isfinite(value):
        raise InputError(f"A rate goes with a number or another rate, not with {value!r}.")
    return Quantity(f"{value:g}", lambda rates: np.full((1, 1), float(value)))


def _all_hold(compare: Callable, gaps: Floats, rates: Rates) -> NDArray[np.bool_]:
    """For each row, whether ``compare(gap, 0)`` is true of all its gaps."""
    if not rates.continuous:
        gaps = gaps.round(_DECIMALS)
    elif compare in (np.equal, np.not_equal):
        raise InputError(
            "In an infinite population, exact equality has probability 0 whatever the data. "
            "Allow a margin, as in stable(within=0.05)."
        )
    return compare(gaps, 0).all(axis=1)


def _require_share(value: float, name: str) -> None:
    if not isinstance(value, Real) or not 0 <= value <= 1:
        raise InputError(f"{name} is a share of the sites, from 0 to 1, not {value!r}.")


def _whose(of: Hashable) -> str:
    return "" if of is None else f" of {' '.join(map(str, of)) if isinstance(of, tuple) else of}"


def _over_period(
    word: str, first: Hashable, last: Hashable, of: Hashable, gaps: Callable, compare: Callable
) -> Hypothesis:
    """The hypothesis that ``compare(gap, 0)`` holds for all the ``gaps`` of a period's rates."""
    start = "the first season" if first is None else first
    description = f"{word}{_whose(of)} from {start} to {'the last' if last is None else last}"

    def holds(rates: Rates) -> NDArray[np.bool_]:
        period = rates.of(of)[:, rates.span(first, last)]
        if period.shape[1] < 2:
            raise InputError(f"'{description}' needs a period of at least two seasons.")
        return _all_hold(compare, gaps(period), rates)

    return Hypothesis(description, holds)


def rate(season: Hashable = None, *, of: Hashable = None) -> Quantity:
    """The share of sites occupied in a season. With no season, a comparison must hold in all.

    >>> rate(2015) < rate(2011) / 2
    rate in 2015 < (rate in 2011 / 2)
    >>> rate(2014, of="chiffchaff") > rate(2014, of="warbler")
    rate of chiffchaff in 2014 > rate of warbler in 2014
    """
    description = f"rate{_whose(of)} in {'each season' if season is None else season}"
    return Quantity(description, lambda rates: rates.of(of)[:, rates.span(season, season)])


def increase(
    first: Hashable = None, last: Hashable = None, *, strict: bool = True, of: Hashable = None
) -> Hypothesis:
    """The rate rises at every step of the period; with ``strict=False``, it never falls."""
    word, compare = ("increase", np.greater) if strict else ("no fall", np.greater_equal)
    return _over_period(word, first, last, of, np.diff, compare)


def decrease(
    first: Hashable = None, last: Hashable = None, *, strict: bool = True, of: Hashable = None
) -> Hypothesis:
    """The rate falls at every step of the period; with ``strict=False``, it never rises."""
    word, compare = ("decrease", np.less) if strict else ("no rise", np.less_equal)
    return _over_period(word, first, last, of, np.diff, compare)


def stable(
    first: Hashable = None, last: Hashable = None, *, within: float = 0.0, of: Hashable = None
) -> Hypothesis:
    """No two rates of the period differ by more than ``within``.

    >>> stable(2011, 2013, within=0.1)
    stability within 0.1 from 2011 to 2013
    """
    _require_share(within, "within")
    if not within:
        return _over_period("stability", first, last, of, np.diff, np.equal)

    def excess(period: Floats) -> Floats:
        return np.ptp(period, axis=1, keepdims=True) - within

    return _over_period(f"stability within {within:g}", first, last, of, excess, np.less_equal)


def below(threshold: float, season: Hashable = None, *, of: Hashable = None) -> Hypothesis:
    """The rate is strictly under a threshold in one season, or by default in every season."""
    _require_share(threshold, "The threshold")
    return rate(season, of=of) < threshold


def where(
    function: Callable[..., Any], description: str = "custom hypothesis", *, of: Any = None
) -> Hypothesis:
    """Any statement about the rates.

    ``function`` gets a data frame with a column for each season and a row for each possibility,
    and returns true or false for each row. If ``of`` is a list, it gets a frame for each name.

    >>> where(lambda rates: rates.idxmin(axis=1) == 2015, "2015 was the worst year")
    2015 was the worst year
    """

    def holds(rates: Rates) -> NDArray[np.bool_]:
        names = of if isinstance(of, list) else [of]
        frames = [pd.DataFrame(rates.of(name), columns=rates.seasons, copy=True) for name in names]
        verdicts = np.asarray(function(*frames))
        if verdicts.dtype != bool or verdicts.shape != (len(rates),):
            raise InputError(
                f"The function of '{description}' must return true or false for each row, as "
                f"rates.max(axis=1) < 0.5 does. It gave {verdicts.dtype} of shape {verdicts.shape}."
            )
        return verdicts

    return Hypothesis(description, holds)
