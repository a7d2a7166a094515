"""The same hypotheses on a `DynamicOccupancy` fit, whose parameters may follow covariates."""

from collections.abc import Hashable, Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data.columns import codes_of, listing
from caperlib.errors import InputError
from caperlib.hypotheses.answers import Candidate, RatePosterior
from caperlib.hypotheses.histories import require_whole
from caperlib.hypotheses.rates import OCCUPIED, Rates

_DRAWS_AT_ONCE = 500


def from_fit(
    fit: Any, *, sites: Iterable[Hashable] | None = None, prior_draws: int = 10_000, seed: int = 0
) -> RatePosterior:
    """The occupancy rates that a NUTS fit of `DynamicOccupancy` implies, ready to ``test``.

    For each draw of the parameters the states z are drawn given the data, and the rate of a season
    is the mean of z over ``sites``. By default those are all sites that have their covariates.
    Prior probabilities come from ``prior_draws`` simulations under the fit's own priors.
    """
    from caperlib.design.prediction import predict_link
    from caperlib.families.dynamic_occupancy.model import DynamicOccupancy

    model = getattr(fit, "model", None)
    if not isinstance(model, DynamicOccupancy) or fit.method != "bayes":
        raise InputError(
            "from_fit() needs a posterior: the result of DynamicOccupancy(...).fit(), not of "
            "fit_ml() or of another family."
        )
    prior_draws = require_whole(prior_draws, "prior_draws", 100)
    if len(fit.theta) < 100:
        raise InputError(f"The fit has {len(fit.theta)} draws; probabilities need at least 100.")
    survey, seasons = model.survey, pd.Index(model.survey.seasons, name=model.survey.season)
    states = fit.latent(len(fit.theta), seed).draws.reshape(-1, len(survey.sites), len(seasons))
    chosen = np.flatnonzero(~np.isnan(states[0]).any(axis=1))
    if sites is not None:
        wanted = pd.Series([sites] if isinstance(sites, str) else list(sites), dtype=object)
        if wanted.empty:
            raise InputError("sites is empty. Leave it out to use every site.")
        codes = codes_of(wanted, survey.sites)
        if (unknown := ~np.isin(codes, chosen)).any():
            raise InputError(f"The fit has no states for the sites {listing(wanted[unknown], 5)}.")
        chosen = np.unique(codes)
    posterior = Rates({OCCUPIED: states[:, chosen].mean(axis=1)}, seasons)

    @cache
    def prior() -> Rates:
        rng = np.random.default_rng([seed, 1])
        parts = ("occupancy", "colonization", "extinction")
        rows = {part: model.prediction_rows(part) for part in parts}
        rows = {part: r[np.isin(r.index // len(seasons), chosen)] for part, r in rows.items()}
        shares = []
        for done in range(0, prior_draws, _DRAWS_AT_ONCE):
            theta = model.parameters.draw_prior(min(_DRAWS_AT_ONCE, prior_draws - done), rng)
            # Sites are independent given theta, so many draws can pass as one long list of sites.
            eta = {p: predict_link(model.parameters, p, rows[p], theta, rng).ravel() for p in parts}
            drawn = model.draw_state(eta, rng).reshape(len(theta), len(chosen), len(seasons))
            shares.append(drawn.mean(axis=1))
        return Rates({OCCUPIED: np.concatenate(shares)}, seasons)

    return RatePosterior({"DynamicOccupancy": Candidate(1.0, 1.0, lambda: posterior, prior)})
