"""Simulate data from a fit."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from caperlib.core.model import Model
from caperlib.data.columns import listing
from caperlib.errors import InputError


class Replicates:
    """The methods of a fit that simulate new surveys."""

    model: Model
    theta: np.ndarray

    def replicates(
        self, draws: int = 1000, *, redraw: Sequence[str] = (), seed: int | None = 0
    ) -> np.ndarray:
        """Simulated responses, a row per draw, each laid out as ``model.observed``.

        Random effects keep their fitted values, except the terms named in ``redraw``.
        """
        return np.array(list(self.each_replicate(draws, redraw, seed)))

    def each_replicate(
        self, draws: int, redraw: Sequence[str], seed: int | None
    ) -> Iterator[np.ndarray]:
        """The rows of :meth:`replicates`, one at a time."""
        rng = np.random.default_rng(seed)
        for theta in self.predictive_theta(draws, redraw, rng):
            yield self.model.draw_response(self.model.parameters.predictors(theta), rng)

    def predictive_theta(
        self, draws: int, redraw: Sequence[str], rng: np.random.Generator
    ) -> np.ndarray:
        """The parameters from which to simulate ``draws`` data sets."""
        terms = self.model.parameters.random
        redraw = [redraw] if isinstance(redraw, str) else redraw
        if unknown := set(redraw) - {term.name for term in terms}:
            known = listing(term.name for term in terms) or "none"
            raise InputError(f"Cannot redraw {listing(unknown)}. The random terms are: {known}.")
        if draws < 1:
            raise InputError(f"Ask for at least one draw, not {draws}.")
        source = self._simulation_source()
        theta = source[np.resize(rng.permutation(len(source)), draws)]
        for term in terms:
            if term.name in redraw:
                theta[:, term.where] = rng.normal(0, theta[:, [term.sd]], (draws, term.size))
        return theta

    def simulate(self, seed: int | None = None, *, redraw: Sequence[str] = ()) -> pd.DataFrame:
        """One simulated survey of the same design, as a table that can be fitted again."""
        rng = np.random.default_rng(seed)
        theta = self.predictive_theta(1, redraw, rng)[0]
        return self.model.draw_table(self.model.parameters.predictors(theta), rng)

    def _simulation_source(self) -> np.ndarray:
        return self.theta
