"""Effective draws per second, for caperlib, biolith and plain PyMC on three surveys."""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from contestants import CONTESTANTS
from runs import KEPT, LEAST_ESS, Run, columns, in_own_process, kept, largest_gap, lead
from scipy.special import expit
from timing import ROOT, by_cpu

import caperlib as cl

SEEDS = (1, 2, 3)
ENOUGH = 30  # seconds of one contestant on one survey, after which it is not repeated
LIMIT = 600  # seconds for one run
Survey = dict[str, Any]


def _arrays(visits: pd.DataFrame, response: str, x: list[str], w: list[str]) -> Survey:
    visits = visits.dropna(subset=[response, *x, *w])
    wide = visits.set_index(["site", visits.groupby("site").cumcount()])[[response, *w]].unstack()
    return {
        "y": wide[response].to_numpy(float),
        "x": visits.groupby("site")[x].first().to_numpy(float),
        "w": np.nan_to_num(np.stack([wide[name].to_numpy(float) for name in w], axis=-1)),
    }


def ovenbirds() -> Survey:
    visits = cl.datasets.load("hubbardbrook")["visits"].query("species == 'OVEN'").copy()
    for name in ("elevation", "day", "time"):
        visits[name] = (visits[name] - visits[name].mean()) / visits[name].std()
        visits[f"{name}2"] = visits[name] ** 2
    x, w = ["elevation", "elevation2"], ["day", "time", "day2"]
    return _arrays(visits, "detected", x, w) | {"counts": False}


def mallards() -> Survey:
    visits = cl.datasets.load("mallard").eval("date2 = date ** 2")
    x, w = ["length", "elev", "forest"], ["ivel", "date", "date2"]
    return _arrays(visits, "count", x, w) | {"counts": True}


def simulated(sites: int = 10_000) -> Survey:
    """Occupancy over four visits, with two covariates a part."""
    rng = np.random.default_rng(1)
    x, w = rng.normal(size=(sites, 2)), rng.normal(size=(sites, 4, 2))
    occupied = rng.binomial(1, expit(0.3 + x @ [0.8, -0.5]))
    y = rng.binomial(occupied[:, None], expit(-0.3 + w @ [0.5, -0.4]))
    return {"y": y.astype(float), "x": x, "w": w, "counts": False}


SURVEYS = {"Ovenbirds": ovenbirds, "Mallards": mallards, "10,000 simulated sites": simulated}


def repeats(title: str, who: str) -> list[Run]:
    """A short run fills the caches, and then each seed is timed. Empty if a run takes too long."""
    python = os.environ["BIOLITH_PYTHON"] if who == "biolith" else sys.executable
    caches = {"JAX_COMPILATION_CACHE_DIR": str(KEPT / "jax")}
    caches["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    with tempfile.TemporaryDirectory() as folder:
        np.savez(survey := Path(folder, "survey.npz"), **SURVEYS[title]())

        def fit(seed: int) -> Run | None:
            command = [python, ROOT / "benchmarks" / "contestants.py", who, survey, seed]
            # The short run takes a hundredth of the steps.
            limit = LIMIT if seed else LIMIT / 4
            try:
                return in_own_process(command, environment=os.environ | caches, limit=limit)
            except TimeoutError:
                return None

        runs: list[Run] = []
        for seed in (0, *SEEDS):
            if not (run := kept(f"{title}-{who}-{seed}", partial(fit, seed))):
                return []
            runs += [run] if seed else []
            if sum(run.whole for run in runs) > ENOUGH:
                break
    return runs


def verdict(ours: list[Run], theirs: list[Run]) -> dict[str, str]:
    if np.median([run.ess for run in theirs]) < LEAST_ESS:
        return {"Whole process": f"None: its ESS is under {LEAST_ESS}"}
    sampling = {} if by_cpu() else {"Sampling only": f"{lead(ours, theirs, 'sampling'):.1f}"}
    gap = {"Largest gap": largest_gap(ours[0], theirs[0])}
    return {"Whole process": f"{lead(ours, theirs):.1f}"} | sampling | gap


def against_peers() -> list[pd.DataFrame]:
    speeds, verdicts = [], []
    for title in SURVEYS:
        runs = {who: repeats(title, who) for who in CONTESTANTS}
        for who, own in runs.items():
            figures = columns(own) if own else {"Seconds": "stopped"}
            speeds.append({"Survey": title if who == "caperlib" else "", "By": who} | figures)
        ours = runs.pop("caperlib")
        plain = [who for who in runs if who.startswith("PyMC") and runs[who]]
        fastest = min(plain, key=lambda who: lead(ours, runs[who]))
        for who in ("biolith", fastest):
            ratios = verdict(ours, runs[who]) if runs[who] else {}
            verdicts.append({"Survey": title, "Our ESS a second over that of": who} | ratios)
    return [pd.DataFrame(table).fillna("") for table in (speeds, verdicts)]
