"""What follows from draws of a model's parameters, however they were made."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from caperlib.core.latent import Latent, summarise
from caperlib.data.columns import listing
from caperlib.design.parts import Part
from caperlib.design.prediction import far_outside, read_new
from caperlib.design.random_effects import RandomEffects
from caperlib.errors import InputError, warn_user
from caperlib.inference.bounds import Bounds
from caperlib.inference.means import doubts_about_means
from caperlib.inference.predictions import Prediction
from caperlib.inference.replicates import Replicates

ON_BOUNDARY = "on a boundary: no reliable interval"
Function = Callable[[np.ndarray], np.ndarray]


def beside(rows: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The user's rows, then our results. A column of theirs with a name of ours is renamed.

    >>> list(beside(pd.DataFrame({"lower": [1]}), pd.DataFrame({"lower": [0.2]})))
    ['lower (covariate)', 'lower']
    """
    for name in results.columns.intersection(rows.columns):
        free = name
        while free in rows or free in results:
            free += " (covariate)"
        rows = rows.rename(columns={name: free})
    return pd.concat([rows, results.set_axis(rows.index)], axis=1)


class Estimates(Bounds, Replicates, ABC):
    """A fitted model.

    Attributes:
        model: The model.
        theta: Draws of all its parameters, one per row.
        coefficients: ``part``, ``term``, ``estimate`` and ``se``, on the link scale.
        warnings: What a careful reader of the results should know.
    """

    method: str
    coefficients: pd.DataFrame
    included: np.ndarray

    @abstractmethod
    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Each coefficient with its interval, on the link scale."""

    def warn(self) -> Self:
        """Raise each of ``warnings`` as a Python warning."""
        for message in self.warnings:
            warn_user(message)
        return self

    def derived(
        self,
        function: Function,
        interval: float = 0.95,
        *,
        log: bool = True,
        ceiling: Any = None,
        extra: int = 0,
    ) -> pd.DataFrame:
        """Estimates, errors and intervals of any function of the parameters.

        NUTS summarises its draws. Maximum likelihood uses the delta method, with the fit's own
        kind of errors.

        Args:
            function: From rows of ``theta`` to a row of values for each.
            interval: The share of the distribution between ``lower`` and ``upper``.
            log: The values are positive, so the delta method works on their logarithm.
            ceiling: Their upper limits, if any; it then works on the logit of their share.
            extra: Add this many independent standard normal columns to ``theta``.
        """
        return summarise(function(self.mean_draws(len(self.theta), extra)), interval)

    def mean_draws(self, draws: int, extra: int = 0, seed: int = 0) -> np.ndarray:
        """Rows of ``theta`` for means over random effects, with ``extra`` normal columns."""
        theta = self.thinned(draws)
        return np.hstack([theta, np.random.default_rng(seed).normal(size=(len(theta), extra))])

    def loose(self, part: str, new: pd.DataFrame | None) -> np.ndarray:
        """Which predictions rest on a coefficient that has no standard error."""
        return np.zeros(len(self._at(part, new).known), dtype=bool)

    @property
    def footnotes(self) -> list[str]:
        """Remarks that are no cause for concern, such as the size of a numerical error."""
        return self.model.footnotes(self._simulation_source())

    def thinned(self, draws: int) -> np.ndarray:
        """At most ``draws`` rows of ``theta``, evenly spread."""
        if draws < 1:
            raise InputError(f"Ask for at least one draw, not {draws}.")
        return self.theta[
            np.linspace(0, len(self.theta) - 1, min(draws, len(self.theta)), dtype=int)
        ]

    def draws(self, part: str, term: str) -> np.ndarray:
        """Draws of one coefficient, or of a standard deviation such as ``"sd(site)"``."""
        return self.theta[:, self.position(part, term)]

    def predict_draws(
        self, part: str, new: pd.DataFrame | None = None, *, link: bool = False, seed: int = 0
    ) -> np.ndarray:
        """Draws behind :meth:`predict`: a row per draw and a column per predicted row."""
        new = read_new(self.part(part), new)
        draws = self._at(part, new).draws(self.theta, link, seed)
        self._warn_if_far(part, new)
        self._warn_if_unbounded()
        return draws

    def predict(
        self,
        part: str,
        new: pd.DataFrame | None = None,
        *,
        interval: float = 0.95,
        link: bool = False,
        seed: int = 0,
        draws: int | None = None,
        random: str | None = None,
    ) -> pd.DataFrame:
        """Predict a part, such as mean abundance or the chance of detection, with an interval.

        Args:
            part: Which part.
            new: Covariates to predict at, as a table, a file or a dictionary; by default the
                survey's own sites or visits. A new level of a random term gets a fresh effect;
                without its column the effect is zero. A covariate far outside its fitted range
                draws a warning.
            interval: The share of the distribution between ``lower`` and ``upper``.
            link: Stay on the log or logit scale.
            seed: For the effects of new levels.
            draws: Use only this many, which is quicker on a large grid.
            random: ``"mean"`` averages over the random effects that ``new`` leaves open, as a
                total needs. ``"zero"`` gives the median, a typical group; so does the default,
                which warns if mean abundance is over 5% higher.
        """
        fit = copy.copy(self)
        fit.theta = self.theta if draws is None else self.thinned(draws)
        new = read_new(self.part(part), new)
        table = fit.predictions(part, new, interval, link, seed, random)
        if new is not None:
            return beside(new, table)
        return beside(self.model.prediction_rows(part)[self.part(part).labels], table).sort_index()

    def predictions(
        self,
        part: str,
        new: pd.DataFrame | None,
        interval: float,
        link: bool,
        seed: int,
        random: str | None,
    ) -> pd.DataFrame:
        """The results of :meth:`predict` alone, for rows that have been read."""
        if random not in (None, "mean", "zero"):
            raise InputError(f"random must be 'mean' or 'zero', not {random!r}.")
        at = self._at(part, new)
        ceiling = 1.0 if at.part.link == "logit" else None

        def means(piece: Prediction) -> pd.DataFrame:
            return self.derived(partial(piece.means, seed=seed), interval, ceiling=ceiling)

        if averaged := random == "mean" and not link and bool(at.part.random or at.part.smooths):
            table = at.in_pieces(means, len(self.theta))
        else:
            table = self._summarise_prediction(at, interval, link, seed)
        self._warn_if_far(part, new, averaged)
        if random is None and not link and new is not None:
            at.warn_if_median(self.theta)
        return self.flag(table)

    def mean_predictions(self, part: str, new: pd.DataFrame | None) -> np.ndarray:
        """As :meth:`predict_draws`, averaged over the random effects that ``new`` leaves open."""
        return self._at(part, new).means(self.mean_draws(len(self.theta)), seed=0)

    def latent(self, draws: int = 1000, seed: int = 0) -> Latent:
        """Hidden states given the data: see ``.summary()``, ``.totals()`` and ``.draws``."""
        self._warn_if_unbounded()
        is_loose = any(self.loose(part, None).any() for part in self.model.state_parts[:1])
        boundary = ON_BOUNDARY if is_loose else ""
        return replace(self._latent(draws, seed), warning=self.caution or boundary)

    def _latent(self, draws: int, seed: int) -> Latent:
        return self.model.latent(self.thinned(draws), np.random.default_rng(seed))

    def to_arviz(self, *, every: int = 1, seed: int | None = 0) -> Any:
        """The fit in ArviZ's own container; for a fit by NUTS."""
        raise InputError("ArviZ takes a posterior: fit the model with fit(), not fit_ml().")

    def _warn_if_far(self, part: str, new: pd.DataFrame | None, averaged: bool = False) -> None:
        if new is not None:
            for message in (doubts_about_means if averaged else far_outside)(self.part(part), new):
                warn_user(message)

    def position(self, part: str, term: str) -> int:
        """A term's row in ``summary()``, and its column in ``theta``."""
        names = self.model.parameters.table
        terms = names["term"][names["part"] == self.part(part).name]
        found = terms.index[terms.str.replace(" ", "") == term.replace(" ", "")]
        if not len(found):
            raise InputError(f"{part} has no term '{term}'. Its terms are {listing(terms)}.")
        return int(found[0])

    def _random_term(self, part: str, group: str) -> RandomEffects:
        name, random = self.part(part).name, self.model.parameters.random
        terms = {term.name: term for term in random if term.part.name == name}
        if group not in terms:
            raise InputError(f"{part} has no random term '{group}'; it has {listing(terms)}.")
        return terms[group]

    def part(self, part: str) -> Part:
        """The model's part of that name."""
        if part not in self.model.parts:
            raise InputError(f"The model has no part '{part}', only {listing(self.model.parts)}.")
        return self.model.parts[part]

    def _at(self, part: str, new: pd.DataFrame | None) -> Prediction:
        return Prediction(self.model, self.part(part), new)

    def _summarise_prediction(
        self, at: Prediction, interval: float, link: bool, seed: int
    ) -> pd.DataFrame:
        return at.in_pieces(
            lambda piece: summarise(piece.draws(self.theta, link, seed), interval), len(self.theta)
        )

    def _headline(self) -> str:
        return ""

    def __repr__(self) -> str:
        table = self.summary().drop(columns="warning", errors="ignore")
        text = table.to_string(index=False, float_format="{:.3f}".format)
        notes = self.footnotes + [f"Warning: {message}" for message in self.warnings]
        return "\n".join([self.model.describe(), self._headline(), text, *notes])
