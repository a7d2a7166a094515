"""One model of repeated visits, as a user of each library would write it.

``python benchmarks/contestants.py NAME SURVEY.npz SEED FILE`` fits it and saves the draws; seed 0
asks for a short run, which fills the caches. A contestant imports only its own library.

A survey holds ``y`` by site and visit (NaN if none was made), covariates ``x`` by site and ``w``
by site and visit, and ``counts``: true for an N-mixture, false for occupancy.
"""

import sys
import time
from functools import partial
from typing import Any

import numpy as np

CHAINS, DRAWS, TUNE = 2, 1000, 500
PRIOR_SD = 2.0
HEADROOM = 30  # from the largest count to the bound on abundance, for those who need one
Fitted = tuple[float, Any, Any]  # seconds of sampling, and the draws of each part's coefficients


def caperlib_model(y: Any, x: Any, w: Any, counts: bool) -> Any:
    import pandas as pd

    import caperlib as cl

    site, visit = np.nonzero(~np.isnan(y))
    of_site = pd.DataFrame(x[site]).add_prefix("x")
    of_visit = pd.DataFrame(w[site, visit]).add_prefix("w")
    family, state = (cl.NMixture, "abundance") if counts else (cl.Occupancy, "occupancy")
    formulas = {state: "~ " + " + ".join(of_site), "detection": "~ " + " + ".join(of_visit)}
    normal = {"coefficients": cl.Prior("Normal", mu=0, sigma=PRIOR_SD)}
    table = of_site.join(of_visit).assign(site=site, y=y[site, visit])
    priors = dict.fromkeys(formulas, normal)
    return family(table, site="site", response="y", priors=priors, **formulas)


def caperlib(seed: int, **survey: Any) -> Fitted:
    from timing import sampling_seconds

    model = caperlib_model(**survey)
    with sampling_seconds() as seconds:
        fit = model.fit(seed, chains=CHAINS, draws=DRAWS if seed else 10, tune=TUNE if seed else 10)
    return sum(seconds), *(fit.posterior[part] for part in model.parts)


def biolith(y: Any, x: Any, w: Any, counts: bool, seed: int) -> Fitted:
    import jax
    import numpyro

    numpyro.set_host_device_count(CHAINS)  # importing biolith first would leave one device
    from biolith.models import nmixture, occu
    from biolith.utils import fit

    numpyro.enable_validation(False)  # NumPyro 0.22 rejects the N-mixture's logits of -inf
    compiled = []
    jax.monitoring.register_event_time_span_listener(
        lambda _, start, end, **__: compiled.append((end, end - start))
    )
    normal = numpyro.distributions.Normal(0, PRIOR_SD)
    options = {"max_abundance": int(np.nanmax(y)) + HEADROOM} if counts else {}
    options |= {"num_samples": DRAWS if seed else 10, "num_warmup": TUNE if seed else 10}
    mcmc = fit(
        nmixture if counts else occu, x, w[:, None], y[None, :, None], random_seed=seed,
        num_chains=CHAINS, prior_beta=normal, prior_alpha=normal, **options,
    ).mcmc  # fmt: skip
    if mcmc.chain_method != "parallel":
        raise RuntimeError("biolith ran its chains in turn, which is no fair comparison.")
    draws = mcmc.get_samples(group_by_chain=True)
    state, detection = (np.asarray(draws[name])[:, :, 0] for name in ("beta", "alpha"))
    # The sampler starts when its loop is compiled, which takes the longest of JAX's compilations.
    began = max(compiled, key=lambda span: span[1])[0]
    return time.time() - began, state, detection


def pymc(y: Any, x: Any, w: Any, counts: bool, seed: int, sampler: str) -> Fitted:
    """With the hidden states summed out, which is several times as fast as sampling them."""
    import pymc as pm

    made = ~np.isnan(y)
    y = np.nan_to_num(y).astype(int)
    highest = y.max(axis=1)
    with pm.Model():
        beta = pm.Normal("beta", 0, PRIOR_SD, shape=1 + x.shape[-1])
        alpha = pm.Normal("alpha", 0, PRIOR_SD, shape=1 + w.shape[-1])
        mean = (pm.math.exp if counts else pm.math.sigmoid)(beta[0] + x @ beta[1:])
        p = pm.math.sigmoid(alpha[0] + (w * alpha[1:]).sum(axis=-1))
        if counts:
            n = np.arange(y.max() + HEADROOM + 1)[:, None]
            seen = (pm.logp(pm.Binomial.dist(n[..., None], p), y) * made).sum(axis=-1)
            joint = pm.logp(pm.Poisson.dist(mean), n) + seen
            pm.Potential("y", pm.math.logsumexp(joint, axis=0))
        else:
            present = pm.math.log(mean) + (pm.logp(pm.Bernoulli.dist(p), y) * made).sum(axis=-1)
            either = pm.math.logaddexp(present, pm.math.log(1 - mean))
            pm.Potential("y", pm.math.where(highest > 0, present, either))
        length = {"draws": DRAWS, "tune": TUNE} if seed else {"draws": 10, "tune": 10}
        posterior = pm.sample(
            chains=CHAINS, cores=CHAINS, random_seed=seed, nuts_sampler=sampler, progressbar=False,
            var_names=["beta", "alpha"], compute_convergence_checks=False, **length,
        ).posterior  # fmt: skip
    return posterior.attrs["sampling_time"], posterior["beta"], posterior["alpha"]


CONTESTANTS = {
    "caperlib": caperlib,
    "biolith": biolith,
    "PyMC": partial(pymc, sampler="pymc"),
    "PyMC, nutpie": partial(pymc, sampler="nutpie"),
}

if __name__ == "__main__":
    name, survey, seed, path = sys.argv[1:]
    seconds, state, detection = CONTESTANTS[name](**np.load(survey), seed=int(seed))
    np.savez(path, sampling=seconds, state=state, detection=detection)
