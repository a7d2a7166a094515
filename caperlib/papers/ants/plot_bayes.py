"""The paper's Bayesian plot-level model, with each plot's abundance summed out."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from caperlib.errors import InputError
from caperlib.papers.ants.bounded_nmixture import log_ways


class PlotModel:
    """y_ik ~ Binomial(N_i, p_k), with N_i ~ Poisson(D_i (1 + o_i)) truncated below at D_i.

    D_i is the number of distinct objects found, o_i ~ Exponential(r), r ~ Gamma(1, 1), and p_k is
    uniform. The sum over N_i stops ``headroom`` above D_i; ``abundance`` checks that it suffices.
    """

    def __init__(self, counts: pd.DataFrame, distinct: pd.Series, headroom: int = 80) -> None:
        if (counts.max(axis=1) > distinct).any():
            raise InputError("An observer cannot find more objects than a plot's distinct count.")
        self.counts, self.distinct = counts, distinct
        # A plot with nothing found has a Poisson mean of zero, so it is known to be empty.
        self._occupied = distinct.to_numpy() > 0
        self._found = distinct.to_numpy()[self._occupied]
        self._sizes = self._found[:, None] + np.arange(headroom + 1)
        ways = log_ways(counts.to_numpy()[self._occupied], self._sizes)
        self._constant = ways - gammaln(self._sizes + 1)

    def pymc(self) -> Any:
        """Build the PyMC model."""
        import pymc as pm
        import pytensor.tensor as pt

        fewer = np.arange(self._found.max())
        possible = (fewer < self._found[:, None]).astype(float)
        coords = {"plot": list(self.counts.index), "observer": list(self.counts.columns)}
        with pm.Model(coords=coords) as model:
            rate = pm.Gamma("rate", alpha=1, beta=1)
            excess = pm.Exponential("scaled_excess", lam=1, dims="plot")
            overlooked = pm.Deterministic("overlooked", excess / rate, dims="plot")
            p = pm.Uniform("detection", 0, 1, dims="observer")
            mean = (self._found * (1 + overlooked[np.flatnonzero(self._occupied)]))[:, None]
            cut_off = possible * pt.exp(fewer * pt.log(mean) - mean - gammaln(fewer + 1))
            terms = self._constant + self._sizes * (pt.log(mean) + pt.log1p(-p).sum()) - mean
            per_plot = pm.math.logsumexp(terms, axis=1, keepdims=False)
            pm.Potential(
                "likelihood",
                (per_plot - pt.log1p(-cut_off.sum(axis=1))).sum()
                + (self.counts.sum().to_numpy() * pm.math.logit(p)).sum(),
            )
        return model

    def abundance(self, posterior: Any, seed: int) -> pd.DataFrame:
        """Draw N_i given each posterior draw: one row per draw, one column per plot."""
        rng = np.random.default_rng(seed)
        overlooked = np.asarray(posterior["overlooked"]).reshape(-1, len(self.counts))
        p = np.asarray(posterior["detection"]).reshape(len(overlooked), -1)
        log_unseen = np.log(self._found * (1 + overlooked[:, self._occupied]))
        log_unseen += np.log1p(-p).sum(axis=1, keepdims=True)
        draws = np.zeros(overlooked.shape, dtype=int)
        for row, column in enumerate(np.flatnonzero(self._occupied)):
            weights = self._constant[row] + np.outer(log_unseen[:, row], self._sizes[row])
            picks = (weights + rng.gumbel(size=weights.shape)).argmax(axis=1)
            if picks.max() == weights.shape[1] - 1:
                plot = self.counts.index[column]
                raise InputError(f"Plot {plot} reached the end of its sum. Raise headroom.")
            draws[:, column] = self._sizes[row, picks]
        return pd.DataFrame(draws, columns=self.counts.index)
