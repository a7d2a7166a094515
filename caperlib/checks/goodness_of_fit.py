"""Compare the data with data simulated from the fitted model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from caperlib.core.likelihood import Predictors
from caperlib.core.visits import RepeatedVisits
from caperlib.data.columns import label, levels_of, listing
from caperlib.errors import InputError
from caperlib.inference.estimates import Estimates
from caperlib.inference.optimiser import climb_from

Statistic = Callable[[Any, Predictors, np.ndarray], float | dict[Any, float]]
# Every distinct history is evaluated at every site of its cohort, so their number is limited.
MAX_HISTORIES = 256
# The statistics whose ratio estimates a variance inflation factor, the best first.
DISPERSION = ("mackenzie-bailey", "site-totals", "chi-square")
LEVEL, SEVERE, PRECISE = 0.05, 4, 0.05


def chi_square(model: Any, eta: Predictors, response: np.ndarray) -> float:
    r""":math:`\sum (y - e)^2 / e`, where :math:`e` is the expected response."""
    return _pearson(response, model.expected_response(eta))


def cell_totals(model: Any, eta: Predictors, response: np.ndarray) -> float:
    """The chi-square of each cell's total over sites, which tests the model of detection."""
    cell, expected = model.survey.occasion, model.expected_response(eta)
    return _pearson(np.bincount(cell, response), np.bincount(cell, expected))


def site_totals(model: Any, eta: Predictors, response: np.ndarray) -> float:
    """The chi-square of each site's total over cells, which tests the Poisson."""
    site, expected = model.visit_unit, model.expected_response(eta)
    return _pearson(np.bincount(site, response), np.bincount(site, expected))


def _pearson(response: np.ndarray, expected: np.ndarray) -> float:
    return float(((response - expected) ** 2 / np.maximum(expected, 1e-300)).sum())


def freeman_tukey(model: Any, eta: Predictors, response: np.ndarray) -> float:
    r""":math:`\sum (\sqrt{y} - \sqrt{e})^2`, which is robust to small expected values."""
    return float(((np.sqrt(response) - np.sqrt(model.expected_response(eta))) ** 2).sum())


def mackenzie_bailey(model: Any, eta: Predictors, response: np.ndarray) -> float:
    r"""The chi-square over the frequencies of detection histories.

    Sites are compared within cohorts that share a season and a pattern of visits. A cohort's
    expected frequencies add up to its size :math:`n`, so the sum over all possible histories is
    :math:`\sum O^2 / E - n` over the observed ones. A cohort whose visits allow over 256
    histories is split into groups of at most 256 sites, in observed and simulated data alike.
    """
    return float(_mackenzie_bailey_terms(model, eta, response).sum())


def by_species(model: Any, eta: Predictors, response: np.ndarray) -> dict[str, float]:
    """Each species' share of MacKenzie and Bailey's statistic or, for counts, Freeman-Tukey's."""
    names = levels_of(model.survey.units[model.survey.species])
    if model.binary:
        terms, unit = _mackenzie_bailey_terms(model, eta, response), model.units.index
    else:
        terms = (np.sqrt(response) - np.sqrt(model.expected_response(eta))) ** 2
        unit = model.survey.unit
    totals = np.bincount(unit % len(names), terms, len(names))
    return dict(zip(map(label, names), totals, strict=True))


def _mackenzie_bailey_terms(model: Any, eta: Predictors, response: np.ndarray) -> np.ndarray:
    """Each cohort's term, in the place of its first unit."""
    cohorts = []
    for units, visits in model.cohorts:
        few = 2 ** visits.shape[1] <= MAX_HISTORIES
        groups = 1 if few else math.ceil(len(units) / MAX_HISTORIES)
        for first in range(groups):
            own = visits[first::groups]
            cohorts.append((units[first::groups], own, *_distinct_rows(response[own])))
    terms, trial = np.zeros(len(model.units)), np.zeros_like(response)
    for j in range(max(len(histories) for _, _, histories, _ in cohorts)):
        cohorts = [cohort for cohort in cohorts if j < len(cohort[2])]
        for _, visits, histories, _ in cohorts:
            trial[visits] = histories[j]
        chance = model.history_probability(eta, trial)
        for units, _, _, seen in cohorts:
            terms[units[0]] += seen[j] ** 2 / max(chance[units].sum(), 1e-300) - seen[j]
    return terms


def _distinct_rows(histories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``np.unique(axis=0)`` with counts, but up to 20 times as fast."""
    packed = np.ascontiguousarray(histories, dtype=np.uint8)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return histories[first], counts


@dataclass(frozen=True)
class Check:
    """Each statistic (a column) on the observed and on the simulated data, a row per draw.

    ``dispersion`` names the one that measures extra scatter, and ``widened`` says whether the fit's
    errors already allow for that.
    """

    method: str
    observed: pd.DataFrame
    simulated: pd.DataFrame
    dispersion: str | None = None
    widened: bool = False

    def summary(self) -> pd.DataFrame:
        """Mean statistics; their ratio, ``c_hat``; and the share of simulations that fit worse.

        A ``p_value`` near 0 says that the data are more scattered than the model allows.
        ``c_hat_se`` and ``p_value_se`` are Monte Carlo errors, which more draws reduce.
        """
        observed, simulated, draws = self.observed.mean(), self.simulated.mean(), len(self.observed)
        ratio, worse = observed / simulated, (self.simulated >= self.observed).sum()
        share = (worse + 1) / (draws + 2)  # so that a p-value of 0 is not called exact
        table = {
            "observed": observed,
            "simulated": simulated,
            "c_hat": ratio,
            "p_value": worse / draws,
            "c_hat_se": (self.observed - ratio * self.simulated).sem() / simulated,
            "p_value_se": np.sqrt(share * (1 - share) / draws),
        }
        return pd.DataFrame(table).rename_axis("statistic").reset_index()

    @property
    def c_hat(self) -> float:
        """The variance inflation factor for ``fit_ml``, ``compare`` and ``average``; at least 1."""
        if self.dispersion is None:
            raise InputError(
                "This check gives no c-hat. That takes a bootstrap of a fit by maximum likelihood "
                "to sites, with mackenzie-bailey for detections or chi-square for counts."
            )
        return max(1.0, float(self.summary().set_index("statistic")["c_hat"][self.dispersion]))

    @property
    def advice(self) -> list[str]:
        """What to do about the result, in a sentence or two each."""
        table = self.summary().set_index("statistic")
        failed = list(table.index[table["p_value"] < LEVEL])
        if self.dispersion in failed:
            advice = self._on_extra_scatter(table["c_hat"][self.dispersion])
        elif failed:
            advice = [
                f"The model fits badly by {listing(failed, 5)}, so its intervals may be too narrow "
                "and its estimates biased. Look for a missing covariate or random term, or for "
                "differences in detection."
            ]
        else:
            advice = ["The check finds no lack of fit, so it gives no reason to widen the errors."]
        if self.dispersion:
            c_hat, se = table.loc[self.dispersion, ["c_hat", "c_hat_se"]]
            if se > PRECISE * c_hat:
                advice.append(
                    f"Another seed could move c-hat ({c_hat:.2f}) by {2 * se:.2f} or more. Before "
                    f"you use it, repeat the check with draws={10 * len(self.simulated)}."
                )
        return advice

    def _on_extra_scatter(self, c_hat: float) -> list[str]:
        remedy = f"Use fit_ml(errors='robust') or fit_ml(c_hat={max(c_hat, 1):.2g})"
        advice = (
            f"The data are more scattered than the model allows (c-hat {c_hat:.2g}, by "
            f"{self.dispersion}). {'The errors already allow for that' if self.widened else remedy}"
            "; give that c_hat to compare() and average(). Wider errors remove no bias: if "
            "detection varies, or repeated counts are clumped, put that in the model."
        )
        severe = f"A c-hat over {SEVERE} often means that the model lacks something important."
        return [advice, severe] if c_hat > SEVERE else [advice]

    def plot(self) -> Any:
        """A panel per statistic; returns the figure."""
        from caperlib.plots.fits import plot_check

        return plot_check(self)

    def __repr__(self) -> str:
        table = self.summary().to_string(index=False, float_format="{:.2f}".format)
        heading = f"{self.method.capitalize()}, {len(self.simulated):,} simulated surveys"
        return "\n".join([f"{heading}; each se is a Monte Carlo error", table, *self.advice])


def check(
    fit: Estimates,
    statistics: str | Sequence[str] | dict[str, Statistic] | None = None,
    *,
    draws: int | None = None,
    redraw: Sequence[str] = (),
    seed: int = 0,
) -> Check:
    """A posterior predictive check, or for maximum likelihood a parametric bootstrap with refits.

    Args:
        fit: The fit.
        statistics: Of ``chi-square``, ``freeman-tukey`` and ``mackenzie-bailey``, by default all
            that apply; or your own, by name, as functions of the model, predictors and response.
            One that returns a dictionary gives a statistic for each key.
        draws: Simulated surveys: 500 by default, or 200 for the bootstrap.
        redraw: Random terms that get new effects; their effects then count as zero in the expected
            values, for observed and simulated data alike.
        seed: For the simulations.
    """
    model, rng, refit = fit.model, np.random.default_rng(seed), fit.method == "ml"
    redraw = [redraw] if isinstance(redraw, str) else redraw
    draws = (200 if refit else 500) if draws is None else draws
    thetas = fit.predictive_theta(draws, redraw, rng)
    if not isinstance(statistics, dict) and (
        own := model.discrepancies(model.parameters.predictors(thetas[0]), rng)
    ):
        rows = [model.discrepancies(model.parameters.predictors(theta), rng) for theta in thetas]
        names = _names(statistics, own)
        method = "simulation at the estimates" if refit else "posterior predictive check"
    else:
        chosen = statistics if isinstance(statistics, dict) else _choose(model, statistics)
        rows = [_one_survey(fit, theta, chosen, redraw, rng) for theta in thetas]
        names = list(rows[0])
        method = "parametric bootstrap" if refit else "posterior predictive check"
    observed, simulated = (
        pd.DataFrame({name: [row[name][side] for row in rows] for name in names}) for side in (0, 1)
    )
    if method != "parametric bootstrap":
        return Check(method, observed, simulated)
    # The chi-square of single detections says nothing about extra scatter.
    usable = DISPERSION[:1] if DISPERSION[0] in _choose(model, None) else DISPERSION
    dispersion = next((name for name in usable if name in names), None)
    widened = getattr(fit, "errors", "") == "robust" or getattr(fit, "c_hat", 1) > 1
    return Check(method, observed, simulated, dispersion, widened)


def _one_survey(
    fit: Any,
    theta: np.ndarray,
    statistics: dict[str, Statistic],
    redraw: Sequence[str],
    rng: np.random.Generator,
) -> dict[str, tuple[float, float]]:
    model, refit = fit.model, fit.method == "ml"
    source, terms = theta.copy(), model.parameters.random
    for term in terms if refit else ():  # the refit will estimate the effects afresh
        source[term.where] = rng.normal(0, theta[term.sd], len(term.grouping.levels))
    response = model.draw_response(model.parameters.predictors(source), rng)

    def expected_from(theta: np.ndarray) -> Predictors:
        for term in terms:
            if term.name in redraw:
                theta[term.where] = 0.0
        return model.parameters.predictors(theta)

    eta = expected_from(theta)
    simulated = model, eta, response
    if refit:
        replica = model.without_pymc().with_response(response)
        simulated = replica, expected_from(climb_from(replica, theta, fit.nodes)), replica.observed
    pairs: dict[str, tuple[float, float]] = {}
    for name, statistic in statistics.items():
        sides: Any = statistic(model, eta, model.observed), statistic(*simulated)
        if isinstance(sides[0], dict):
            pairs |= {key: (value, sides[1][key]) for key, value in sides[0].items()}
        else:
            pairs[name] = sides
    return pairs


def _choose(model: Any, statistics: str | Sequence[str] | None) -> dict[str, Statistic]:
    offered = model.statistics() or {"chi-square": chi_square, "freeman-tukey": freeman_tukey}
    if isinstance(model, RepeatedVisits) and model.binary:
        offered["mackenzie-bailey"] = mackenzie_bailey
    return {name: offered[name] for name in _names(statistics, offered)}


def _names(asked: str | Sequence[str] | None, offered: dict[str, Any]) -> list[str]:
    names = [asked] if isinstance(asked, str) else list(asked or offered)
    names = [name if name in offered else name.lower().replace("_", "-") for name in names]
    if unknown := set(names) - set(offered):
        raise InputError(f"This model has no check {listing(unknown)}, only {listing(offered)}.")
    return names
