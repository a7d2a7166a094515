"""Effective draws per second, for caperlib and for JAGS on the same models."""

import sys
from functools import partial

import cases
import pandas as pd
from jags_runner import run_jags
from runs import Run, columns, in_own_process, kept, largest_gap, lead, spread
from timing import ROOT, empty_caches

SEEDS = (1, 2, 3)
# Each comparison's title, and the seeds that JAGS has time for.
COMPARISONS = {
    "pyrenees": ("Pyrenean counts", SEEDS[:1]),
    "sage_grouse": ("Simulated sage-grouse", SEEDS[:1]),
    "spatial": ("Simulated Swiss droppings", SEEDS),
}


def cold_then_warm(name: str) -> list[Run]:
    """One run with empty caches, then one for each seed."""
    script = [sys.executable, ROOT / "benchmarks" / "cases.py", name]
    with empty_caches() as environment:
        return [in_own_process([*script, seed], environment=environment) for seed in (0, *SEEDS)]


def jags_runs(name: str) -> list[Run]:
    job, (_, seeds) = cases.JAGS[name](), COMPARISONS[name]
    return [kept(f"{name}-jags-{seed}", partial(run_jags, job, seed)) for seed in seeds]


def against_jags() -> list[pd.DataFrame]:
    speeds, verdicts = [], []
    for name, (title, _) in COMPARISONS.items():
        (cold, *warm), jags = cold_then_warm(name), jags_runs(name)
        for who, runs in {"JAGS": jags, "caperlib, warm": warm, "caperlib, cold": [cold]}.items():
            before = {"Seconds besides sampling": spread([r.whole - r.sampling for r in runs])}
            speeds.append({"Model": title if runs is jags else "", "By": who})
            speeds[-1] |= columns(runs) | before
        verdicts.append(
            {
                "Our ESS a second over JAGS's": title,
                "Warm": spread([lead(warm, jags)]),
                "Cold": spread([lead([cold], jags)]),
                "Sampling only": spread([lead(warm, jags, "sampling")]),
                "Largest gap": f"{largest_gap(warm[0], jags[0])}, of {len(cold.parameters)}",
            }
        )
    return [pd.DataFrame(speeds), pd.DataFrame(verdicts)]
