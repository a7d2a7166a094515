"""Fits that take minutes, with what they cost. The cache of fits lets an interrupted run resume."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from caperlib.fit import Fittable
from caperlib.papers.sampling import cached_sample


class TimedFit(NamedTuple):
    """A fit, the processor time that it took, and this process's own peak memory by its end."""

    fit: Any
    cpu_seconds: float
    peak_gigabytes: float


def fit_or_resume(
    model: Fittable, folder: str | os.PathLike[str], seed: int, **options: Any
) -> TimedFit:
    """``model.fit(seed, cache=folder, **options)``, with the cost of the run that sampled it."""
    fit = model.fit(seed, cache=folder, **options)
    cost = (float(fit.posterior.attrs.get(name, "nan")) for name in TimedFit._fields[1:])
    return TimedFit(fit, *cost)


def sample_or_resume(
    model: Any, folder: str | os.PathLike[str], seed: int, **options: Any
) -> tuple[Any, float]:
    """``cl.sample`` of a PyMC model, cached in ``folder``, and the processor seconds it took."""
    idata = cached_sample(model, seed, options, Path(folder))
    return idata, float(idata["posterior"].attrs["cpu_seconds"])
