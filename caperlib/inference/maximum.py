"""What follows from the maximum of a likelihood and the curvature there."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri, stdtrit

from caperlib.core.identifiability import NO_DETECTIONS, NO_LIMIT, Unbounded
from caperlib.core.latent import Latent, tails
from caperlib.core.model import Model
from caperlib.data.columns import listing
from caperlib.errors import warn_user
from caperlib.inference import compat
from caperlib.inference.estimates import ON_BOUNDARY, Estimates, Function
from caperlib.inference.marginal import as_theta
from caperlib.inference.predictions import Prediction
from caperlib.inference.sandwich import check_errors, sandwich

_STEP = 1e-4  # in standard errors
_STEPS_AT_ONCE = 250
# On a ridge, rounding error can look like curvature. A standard error above this means a ridge.
_RIDGE = 5.0


class Maximum(Estimates):
    """A maximum-likelihood fit. ``theta`` holds draws from the estimates' normal approximation.

    Attributes:
        estimate: The coefficients at the maximum, then the log of any standard deviation.
        covariance: Their covariance: ``model_covariance``, from the curvature there, or what
            ``errors`` or ``c_hat`` makes of it.
        df: The degrees of freedom of robust errors, whose intervals follow Student's t.
        flat: Directions (columns) in which the likelihood keeps rising, or is level. A coefficient
            with a share in one has no standard error.
        loglik: The log-likelihood, with all its constants.
        aic: Akaike's information criterion.
        levels: A row for each level of a random term: the mode of its effect, the standard
            deviation about that, and the mode's derivative in each element of ``estimate``.
        nodes: On how many nodes a random term was integrated out.
        point: ``theta`` at the maximum.
    """

    method = "ml"

    def __init__(
        self,
        model: Model,
        estimate: np.ndarray,
        covariance: np.ndarray,
        flat: np.ndarray,
        loglik: float,
        converged: bool,
        levels: np.ndarray | None = None,
        notes: Sequence[str] = (),
        nodes: int = 1,
        included: np.ndarray | None = None,
        errors: str = "model",
        c_hat: float | None = None,
    ) -> None:
        self.model, self.estimate, self.flat = model, estimate, flat
        self.loglik, self.aic = float(loglik), float(2 * len(estimate) - 2 * loglik)
        self.converged, self.levels, self.notes, self.nodes = converged, levels, list(notes), nodes
        self.included = np.ones(len(model.sites), dtype=bool) if included is None else included
        self.point = estimate if levels is None else as_theta(estimate, levels[:, 0])
        self.model_covariance, self._concerns = covariance, model.concerns(self.point[None])
        self._set_errors(errors, c_hat)

    def with_errors(self, errors: str = "model", c_hat: float | None = None) -> Self:
        """The same fit with other standard errors, as ``fit_ml`` takes them, with no refit."""
        other = copy.copy(self)
        other._set_errors(errors, c_hat)
        for message in other.warnings:
            if message not in self.warnings:
                warn_user(message)
        return other

    def _set_errors(self, errors: str, c_hat: float | None) -> None:
        model, estimate, levels = self.model, self.estimate, self.levels
        self.errors, self.c_hat, self.df = errors, check_errors(model, errors, c_hat), np.inf
        self.covariance, doubts = self.c_hat * self.model_covariance, list[str]()
        if errors == "robust":
            axes = _axes(self.covariance)
            self.covariance, self.df, doubts = sandwich(
                model, estimate, axes, self.included, self.nodes
            )
        sd = np.sqrt(np.diag(self.covariance))
        scale = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scale
        if errors == "robust":  # so that a 95% interval from the draws is as wide as Student's
            root *= self.critical(0.95) / ndtri(0.975)
        # Antithetic pairs centre the draws exactly on the estimate.
        rng = np.random.default_rng(0)
        noise = rng.normal(size=(2000, len(estimate))) @ root
        self.theta = estimate + np.vstack([noise, -noise])
        if levels is not None:
            shift = noise @ levels[:, 2:].T + rng.normal(size=(2000, len(levels))) * levels[:, 1]
            self.theta = as_theta(self.theta, levels[:, 0] + np.vstack([shift, -shift]))

        spread = [block.spread for block in model.parameters.fixed.values()]
        spread.append(np.ones(len(model.parameters.random)))
        share = np.abs(self.flat * np.concatenate(spread)[:, None])
        loose = (share > 0.02 * share.max(axis=0, initial=0)).any(axis=1)
        names = model.parameters.table[["part", "term"]].copy()
        if levels is not None:
            names.loc[len(names) - 1, "term"] = "log_" + names["term"].iloc[-1]
        self.coefficients = names.assign(estimate=estimate, se=np.where(loose, np.nan, sd))
        self.warnings = self._with_spread([*self._concerns, *self.notes, *doubts])
        if loose.any():
            terms = listing((names["part"] + ": " + names["term"])[loose], 6)
            self.warnings.append(
                f"The estimate of {terms} lies on a boundary, or is not identifiable: the "
                "likelihood has no peak there, so the value is arbitrary and has no standard "
                "error. Simplify the model, or fit it with priors."
            )
            if any(self._runs_away(self._at(part, None)).any() for part in model.state_parts[:1]):
                self.warnings[-1] = Unbounded(self.warnings[-1])
        if model.additions:
            self.warnings.append(model.ignoring_additions("Maximum likelihood") + " Use fit().")
        if not self.converged:
            self.warnings.append("The optimiser stopped short of a maximum. Simplify the model.")

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and Wald intervals."""
        table = self.coefficients
        margin = self.critical(interval) * table["se"]
        return table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)

    def critical(self, interval: float = 0.95) -> float:
        """How many standard errors an interval reaches to each side."""
        share = tails(interval)[1]
        return float(stdtrit(self.df, share) if self.errors == "robust" else ndtri(share))

    @property
    def footnotes(self) -> list[str]:
        notes = super().footnotes
        if self.errors == "robust":
            random = self.model.parameters.random
            between = f"levels of '{random[0].name}'" if random else "sites"
            notes.append(
                f"Standard errors are robust: they come from the scatter between {between}. "
                f"Intervals use Student's t with {self.df:,} degrees of freedom."
            )
        if self.c_hat > 1:
            notes.append(f"Standard errors are multiplied by the root of c-hat, {self.c_hat:.3g}.")
        return notes

    def derived(
        self,
        function: Function,
        interval: float = 0.95,
        *,
        log: bool = True,
        ceiling: Any = None,
        extra: int = 0,
    ) -> pd.DataFrame:
        count, levels = len(self.estimate), 0 if self.levels is None else len(self.levels)
        axes, size = _axes(self.covariance), count + levels + extra

        def at(steps: np.ndarray) -> np.ndarray:
            """Steps are in the estimates, then in standard deviations of effects and extras."""
            theta = self.estimate + steps[:, :count]
            if self.levels is not None:
                moved = steps[:, :count] @ self.levels[:, 2:].T
                moved += steps[:, count : count + levels] * self.levels[:, 1]
                theta = as_theta(theta, self.levels[:, 0] + self._skew() + moved)
            return function(np.hstack([theta, steps[:, count + levels :]]))

        def variance(steps: np.ndarray) -> np.ndarray:
            return _variance(at(_STEP * np.vstack([steps, -steps])))

        def padded(rows: np.ndarray) -> np.ndarray:
            return np.pad(rows, [(0, 0), (0, size - count)])

        with np.errstate(all="ignore"):
            values = at(padded(np.vstack([0 * self.estimate, self.flat.T])))
            total = variance(padded(np.vstack([0 * self.estimate, axes])))
            for first in range(count, size, _STEPS_AT_ONCE):
                total += variance(np.eye(min(_STEPS_AT_ONCE, size - first), size, first))
            scaled = np.log(values) if log else values / np.maximum(np.abs(values[0]), 1)
            scaled = scaled if ceiling is None else logit(values / ceiling)
            loose = (np.abs(scaled[1:] - scaled[0]) > 0.05).any(axis=0)
        at_limit = (values[0] == ceiling) | ((values[0] == 0) & log)
        loose |= at_limit & bool(self.flat.size)
        loose |= (np.sqrt(total) > _RIDGE * values[0]) & log & (NO_LIMIT in self._concerns)
        se = np.where(loose, np.nan, np.sqrt(total))
        table = wald(values[0], se, self.critical(interval), log, ceiling)
        if loose.any() and self._arbitrary():
            table.loc[loose, "estimate"] = np.nan
        return table

    def mean_draws(self, draws: int, extra: int = 0, seed: int = 0) -> np.ndarray:
        theta = super().mean_draws(draws, extra, seed)
        for term in self.model.parameters.random:
            # Near zero, the log of an sd is so uncertain that some draws are absurd. The normal
            # approximation holds better for the variance.
            sd = self.point[term.sd]
            theta[:, term.sd] = sd * np.sqrt((1 + 2 * np.log(theta[:, term.sd] / sd)).clip(0))
            theta[:, term.where] += self._skew(drawn=True)
        return theta

    def _skew(self, drawn: bool = False) -> Any:
        """What to add to a level's mode, so that its exponential is the mean given the data.

        For counts, with a width w about the mode, that is w^4 / 2 sd^2 to second order. Draws about
        the mode already add w^2 / 2.
        """
        term = self.model.parameters.random[0]
        if self.levels is None or term.part.link != "log" or (term.grouping.values != 1).any():
            return 0.0
        square = self.levels[:, 1] ** 2
        return square / 2 * (np.minimum(square / self.point[term.sd] ** 2, 1) - drawn)

    def _arbitrary(self) -> bool:
        """Whether the hidden state is arbitrary, and depends on where the optimiser stopped."""
        runs_away = (self._runs_away(self._at(part, None)).any() for part in self.model.parts)
        return NO_DETECTIONS in self._concerns or any(runs_away)

    def _latent(self, draws: int, seed: int) -> Latent:
        if not self._arbitrary():
            return super()._latent(draws, seed)
        start = np.tile(self.model.starting_theta(), (2, 1))
        shape = self.model.latent(start, np.random.default_rng(seed))
        return replace(shape, draws=np.full(shape.draws.shape, np.nan))

    def draws(self, part: str, term: str) -> np.ndarray:
        if term.startswith("log_sd("):
            return np.log(super().draws(part, term.removeprefix("log_")))
        return super().draws(part, term)

    def effects(self, part: str, group: str) -> Any:
        """A random term's effects, from their normal approximation, laid out as for NUTS."""
        term, dims = self._random_term(part, group), ("chain", "draw", "level")
        draws = {term.variable: (dims, self.theta[None, :, term.where])}
        return compat.dataset(draws, {"level": term.grouping.levels})[term.variable]

    def _simulation_source(self) -> np.ndarray:
        return self.point[None]

    def _at_maximum(self, at: Prediction, link: bool) -> np.ndarray:
        """Predictions at the estimates; a new level of a random term has no effect."""
        theta = self.point[None].copy()
        theta[:, [term.sd for term in self.model.parameters.random]] = 0
        return at.draws(theta, link)[0]

    def loose(self, part: str, new: pd.DataFrame | None) -> np.ndarray:
        at = self._at(part, new)
        loose = np.zeros(len(at.known), dtype=bool)
        if NO_LIMIT in self._concerns:
            loose = at.draws(self.thinned(50), link=True).std(axis=0) > _RIDGE
        if not self.flat.size:
            return loose
        theta = np.zeros((1 + self.flat.shape[1], len(self.point)))
        coefficients = len(self.estimate) - len(self.model.parameters.random)
        theta[1:, :coefficients] = self.flat.T[:, :coefficients]
        eta = at.draws(theta, link=True)
        return loose | (np.abs(eta[1:] - eta[0]) > 0.05).any(axis=0)

    def _runs_away(self, at: Prediction) -> np.ndarray:
        """Which predicted means tend to infinity, so that their values are arbitrary."""
        eta, part = self._at_maximum(at, link=True), at.part.name
        is_mean = at.part.link == "log" and part not in self.model.shapes
        return self.loose(part, at.new) & is_mean & (eta > -5) & bool(self.model.observed.any())

    def _summarise_prediction(
        self, at: Prediction, interval: float, link: bool, seed: int
    ) -> pd.DataFrame:
        if self.levels is None:
            table = self._by_delta_method(at, interval, link)
        else:
            table = super()._summarise_prediction(at, interval, link, seed)
            table["estimate"] = self._at_maximum(at, link)
        loose = self.loose(at.part.name, at.new)
        table.loc[loose, ["se", "lower", "upper"]] = np.nan
        unknown = loose & (NO_DETECTIONS in self._concerns)
        table.loc[unknown | self._runs_away(at), "estimate"] = np.nan
        if loose.any() and at.part.name in self.model.state_parts[:1]:
            table["warning"] = np.where(loose, ON_BOUNDARY, "")
        return table

    def _by_delta_method(self, at: Prediction, interval: float, link: bool) -> pd.DataFrame:
        """By central differences along the axes of the covariance."""
        values, vectors = np.linalg.eigh(self.covariance)
        steps = _STEP * (vectors * np.sqrt(np.maximum(values, 0))).T
        theta = self.estimate + np.vstack([0 * steps[:1], steps, -steps])
        eta = at.draws(theta, link=True)
        predicted = eta if link else self.model.on_response_scale(at.part.name, eta, theta)
        with np.errstate(divide="ignore", invalid="ignore"):
            eta = np.log(predicted) if not link and at.part.link == "log" else eta
            margin = self.critical(interval) * np.sqrt(_variance(eta[1:]))
        ends = eta[0] + np.array([[-1], [1]]) * margin
        lower, upper = ends if link else at.part.inverse_link(ends)
        se = np.sqrt(_variance(predicted[1:]))
        return pd.DataFrame({"estimate": predicted[0], "se": se, "lower": lower, "upper": upper})

    def _headline(self) -> str:
        return f"Maximum likelihood: log-likelihood {self.loglik:.3f}, AIC {self.aic:.3f}"


def _variance(values: np.ndarray) -> np.ndarray:
    """The delta method, from a function's values at small steps up and then down each axis."""
    up, down = np.split(values, 2)
    return (((up - down) / (2 * _STEP)) ** 2).sum(axis=0)


def _axes(covariance: np.ndarray) -> np.ndarray:
    """Independent steps of one standard error, a row each. A flat direction has none."""
    sd = np.sqrt(np.diag(covariance))
    scale = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-13
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scale


def wald(
    estimate: np.ndarray, se: np.ndarray, critical: float, log: bool = True, ceiling: Any = None
) -> pd.DataFrame:
    """Intervals that are symmetric on the log scale, or on the logit of a share of ``ceiling``."""
    margin = critical * np.array([[-1], [1]]) * se
    with np.errstate(all="ignore"):
        if ceiling is not None:
            share = estimate / ceiling
            ends = ceiling * expit(logit(share) + margin / (estimate * (1 - share)))
        else:
            ends = estimate * np.exp(margin / estimate) if log else estimate + margin
    lower, upper = np.where(se == 0, estimate, ends)
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper})
