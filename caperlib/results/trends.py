r"""An index by season, and the change between two seasons.

The index is the expected total of the same sites in every season, divided by that of a base:

.. math:: I_t = \sum_i E(N_{it}) / \sum_i E(N_{ib})

So a site that was missed in some season counts there with what the model expects of it.
"""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from caperlib.core.latent import summarise
from caperlib.core.seasons import LinkedSeasons
from caperlib.data.columns import codes_of, listing
from caperlib.data.order import Seasons
from caperlib.design.prediction import predictable
from caperlib.errors import CaperlibWarning, InputError, warn_user
from caperlib.inference.estimates import ON_BOUNDARY, beside
from caperlib.results.totals import Totals

_IN_A_YEAR = {"year": 1, "month": 12, "day": 365.25}
_MANY_DF = 1e9  # Student's t is then the normal


class Series:
    """The totals of the surveyed sites by season; in a community, for each species.

    Attributes:
        seasons: Those that have a total.
        species: A row for each species. With only one, it has one row and no column.
    """

    def __init__(self, fit: Any) -> None:
        self.survey = survey = _survey_with_seasons(fit.model)
        cells = _same_sites_each_season(fit.model)
        with warnings.catch_warnings():
            # These cells are the survey's own, so warnings about new levels do not apply.
            warnings.simplefilter("ignore", CaperlibWarning)
            self.totals = Totals(fit, cells, area=1)
        labels = self.totals.strata.labels  # by season, and within that by species
        codes = pd.unique(codes_of(labels[survey.season], survey.seasons))
        self.seasons = [survey.seasons[code] for code in codes]
        self.species = labels.drop(columns=survey.season).head(len(labels) // len(codes))

    def find(self, season: Any, default: int) -> int:
        """A season's position in ``seasons``. None means number ``default`` of those visited."""
        survey = self.survey
        if season is None:
            survey.order.require_clear()
            visited = np.unique(codes_of(survey.visits[survey.season], survey.seasons))
            season = survey.seasons[visited[default]]
        at = codes_of(pd.Series([season]), self.seasons)[0] if np.ndim(season) == 0 else -1
        if at < 0:
            raise InputError(
                f"The fit has no estimate for the {survey.season} {listing([season])}. Choose "
                f"from {listing(self.seasons)}."
            )
        return int(at)

    def ratios(self, theta: np.ndarray, base: int) -> np.ndarray:
        """The index, as an array of rows of ``theta`` by species by seasons."""
        totals = self.totals(theta).reshape(len(theta), len(self.seasons), -1).swapaxes(1, 2)
        return totals / totals[..., [base]]


def trend(fit: Any, base: Any = None, *, interval: float = 0.95) -> pd.DataFrame:
    """An index of abundance, or of occupied sites, with its interval: a row per season.

    It is the expected total of the surveyed sites, the same ones in every season, divided by that
    of the season ``base``. Its shape is that of the formula: ``C(year)`` leaves it free.

    Args:
        base: The season whose index is 1; by default the first that was surveyed.
        interval: The share of the distribution between ``lower`` and ``upper``.
    """
    series = Series(fit)
    survey, at = series.survey, series.find(base, 0)
    results = fit.derived(
        lambda theta: series.ratios(theta, at).reshape(len(theta), -1),
        interval,
        extra=series.totals.extra,
    )
    # A season with no estimate gets a blank row.
    found = pd.MultiIndex.from_product([series.species.index, series.seasons])
    wanted = pd.MultiIndex.from_product([series.species.index, survey.seasons])
    labels = series.species.merge(pd.DataFrame({survey.season: survey.seasons}), how="cross")
    return beside(labels, _flag(fit, results).set_axis(found).reindex(wanted))


def change(
    fit: Any, start: Any, end: Any, threshold: float, interval: float = 0.95
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of ``fit.change``, and draws of the change in all, with a column per species."""
    number = isinstance(threshold, Real) and not isinstance(threshold, bool)
    if not number or not (threshold == 0 or 1 <= threshold < 100):
        raise InputError(
            "threshold is a fall in per cent: 0, or from 1 to under 100. For a fall of more than "
            f"30%, give 30. It was {threshold!r}."
        )
    series = Series(fit)
    first, last = series.find(start, 0), series.find(end, -1)
    start, end = series.seasons[first], series.seasons[last]
    exponents = {"in all": 1.0} | _rate(series.survey.order, start, end)

    def ratios(theta: np.ndarray) -> np.ndarray:
        whole = series.ratios(theta, first)[..., [last]]
        return (whole ** np.array(list(exponents.values()))).reshape(len(theta), -1)

    limit, extra, step = 1 - threshold / 100, series.totals.extra, len(exponents)
    if fit.method == "ml":
        results = fit.derived(ratios, interval, extra=extra)
        ratio, se = results[["estimate", "se"]].to_numpy()[::step].T
        df = min(fit.df, _MANY_DF)
        with np.errstate(all="ignore"):
            chance = stdtr(df, np.log(limit / ratio) * ratio / se)
            draws = ratio * np.exp(stdtrit(df, np.arange(0.5, 4000)[:, None] / 4000) * se / ratio)
    else:
        values = ratios(fit.mean_draws(len(fit.theta), extra))
        results, draws = summarise(values, interval), values[:, ::step]
        chance = (draws < limit).mean(axis=0)
    results[["estimate", "lower", "upper"]] -= 1
    about = {"start": [start] * step, "end": [end] * step, "change": list(exponents)}
    rows = pd.concat([pd.DataFrame(about)] * len(series.species), ignore_index=True)
    results = rows.join(100 * results).assign(threshold=threshold, chance=chance.repeat(step))
    labels = series.species.loc[series.species.index.repeat(step)].reset_index(drop=True)
    return beside(labels, _flag(fit, results)), 100 * (draws - 1)


def _rate(order: Seasons, start: Any, end: Any) -> dict[str, float]:
    """The name of the steady rate of change, and the exponent that gives it from the ratio."""
    first, last = order.labels.index(start), order.labels.index(end)
    if first == last or (first > last and not order.unclear):
        raise InputError(f"start must come before end, and they are {listing([start, end])}.")
    if order.unclear:
        return {}
    span = sum(order.gaps[first:last])
    if min(order.gaps, default=0) <= 0:  # the labels are not times
        return {"per season": 1 / (last - first)}
    if order.unit in _IN_A_YEAR:
        return {"per year": _IN_A_YEAR[order.unit] / span}
    return {"per season": 1 / span}


def _flag(fit: Any, results: pd.DataFrame) -> pd.DataFrame:
    if (loose := results["se"].isna()).any() and not fit.unbounded:
        warn_user(
            "Some seasons cannot be compared, because an estimate lies on a boundary, as it does "
            "when nothing was found: see the column 'warning'. Choose other seasons, or fit by "
            "NUTS."
        )
        return results.assign(warning=np.where(loose, ON_BOUNDARY, ""))
    return fit.flag(results)


def _survey_with_seasons(model: Any) -> Any:
    if not model.state_parts or not hasattr(model, "first_visit"):
        raise InputError(
            f"A {type(model).__name__} model describes one population at one time, so it has no "
            "trend. Fit each season's survey separately, and compare their totals."
        )
    survey = model.survey
    if not survey.season or survey.visits[survey.season].nunique() < 2:
        raise InputError(
            "A trend needs visits in two seasons or more, and their column as season= (--season)."
        )
    return survey


def _same_sites_each_season(model: Any) -> pd.DataFrame:
    """The rows of the seasons that can be predicted, for the sites that have them all."""
    survey = model.survey
    site, season = survey.site, survey.season
    cells = survey.units[survey.units[site].isin(model.sites)]
    if isinstance(model, LinkedSeasons):
        return cells
    part = model.parts[model.state_parts[0]]
    # Offsets stay at their first value, so that more area or effort does not raise the index.
    held = [name for name in part.offset_columns() if name not in survey.keys]
    cells = cells.assign(**cells.groupby(site, observed=True)[held].transform("first"))
    by_site = cells.groupby([key for key in survey.keys if key != season], observed=True)
    if not any(by_site[name].nunique().max() > 1 for name in part.formula.columns):
        raise InputError(
            f"The {part.name} formula is the same in every {season}, so the index would be flat "
            f"whatever the data. Add C({season}) to it for a free index, or {season} for a steady "
            "trend."
        )
    known = pd.Series(predictable(model.parameters, part.name, cells), cells.index)
    if any(season in term.groups for term in part.formula.random):
        known &= cells[season].isin(survey.visits[season])  # else its own effect is unknown
    in_season = known.groupby(cells[season], observed=True).transform("any")
    cells, known = cells[in_season], known[in_season]
    complete = known.groupby(cells[site], observed=True).transform("all")
    if not complete.all():
        blank = listing(name for name in part.formula.columns if cells[name].isna().any())
        problem = f"lack {blank or 'a known level of a factor'} in some {season}"
        advice = "Give the value in a row with a blank response."
        if not complete.any():
            raise InputError(
                f"A trend needs the same sites throughout, but all {problem}. {advice}"
            )
        count = cells.loc[~complete, site].nunique()
        warn_user(f"The trend leaves out {count:,} sites that {problem}. {advice}")
    return cells[complete]
