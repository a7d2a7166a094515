"""Run nutpie's No-U-Turn sampler on a log density, and arrange the draws as ArviZ does."""

import ctypes
import itertools
import math
import os
import timeit
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Protocol, Self

import numpy as np
from threadpoolctl import threadpool_limits

from caperlib.data.columns import listing
from caperlib.errors import InputError
from caperlib.inference import compat
from caperlib.inference.chains import Count, available_cores, run_chains
from caperlib.progress import is_watched

Dims = Mapping[str, Sequence[Any]]  # each dimension's labels
Region = tuple[np.ndarray, np.ndarray]  # the centre and half-width of the chains' start
_WORTH_A_THREAD = 5e-4  # seconds
_STATISTICS = (
    "diverging", "energy", "logp", "n_steps", "depth", "maxdepth_reached", "step_size",
    "mean_tree_accept",
)  # fmt: skip


class Target(Protocol):
    """A log density over ``size`` unbounded numbers, and the variables that it reports."""

    size: int
    shapes: dict[str, tuple[int, ...]]

    def make_logp(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """From a position to the log density and its gradient."""

    def make_report(self) -> Callable[[np.ndarray], np.ndarray]:
        """From a position to the variables of ``shapes``, end to end."""


@dataclass(frozen=True)
class Settings:
    """The sampler's settings, which :func:`caperlib.sample` explains."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    cores: int | None = None
    target_accept: float = 0.8
    low_rank: bool = False
    min_depth: int = 0
    max_depth: int = 10
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name in ("draws", "tune", "chains", "cores", "min_depth", "max_depth"):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) and (name, value) != ("cores", None):
                raise InputError(f"{name} must be a whole number, not {value!r}.")
        if min(self.draws, self.tune, self.chains) < 1 or not 0 < self.target_accept < 1:
            raise InputError(
                "draws, tune and chains must be positive, and target_accept in (0, 1)."
            )
        if self.cores is not None and self.cores < 1:
            raise InputError(f"cores must be 1 or more, not {self.cores}.")
        if not 0 <= self.min_depth <= self.max_depth or self.max_depth < 1:
            raise InputError("max_depth must be positive, and min_depth between 0 and max_depth.")

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """From keyword arguments, of which an unknown one is refused."""
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise InputError(
                f"Unknown argument {listing(unknown)}. The sampler takes {', '.join(known)}."
            )
        return cls(**options)


def run_nuts(
    target: Target,
    region: Region,
    stored: Mapping[str, Dims],
    seed: int | None,
    settings: Settings,
    every: int | None = None,
) -> tuple[dict[str, Any], np.ndarray]:
    """The groups ``posterior`` and ``sample_stats``, and one whole draw in ``every``."""
    compat.nutpie()  # imported once, not in each forked process
    sizes = [math.prod(shape) for shape in target.shapes.values()]
    pieces = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    places = dict(zip(target.shapes, pieces, strict=False))
    kept = np.concatenate([np.zeros(0, int), *(places[name] for name in stored)])
    seeds = np.random.default_rng(seed).integers(2**63, size=settings.chains)
    chain = partial(_run_chain, target, region, kept, every, settings, seeds)

    cores = settings.cores or int(os.environ.get("CAPERLIB_CORES", 0)) or available_cores()
    # This also loads the kernels, which each forked process would otherwise do for itself.
    seconds = min(timeit.repeat(partial(target.make_logp(), region[0]), number=1, repeat=3))
    threads = seconds >= _WORTH_A_THREAD
    progress = is_watched() if settings.progress is None else settings.progress
    steps, cores = settings.tune + settings.draws, min(settings.chains, cores)
    # BLAS's threads would compete with the other chains, and their number changes how sums round.
    with threadpool_limits(1, "blas"):
        results = run_chains(chain, settings.chains, steps, cores, progress, threads)
    values, whole, statistics = zip(*results, strict=True)

    axes = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    variables, coords, first = {}, dict[str, Any](axes), 0
    for name, dims in stored.items():
        own = np.stack([rows[:, first : first + len(places[name])] for rows in values])
        variables[name] = [*axes, *dims], own.reshape(*own.shape[:2], *target.shapes[name])
        coords |= {dim: list(labels) for dim, labels in dims.items()}
        first += len(places[name])
    by_name = {
        name: (list(axes), np.stack([own[name] for own in statistics])) for name in statistics[0]
    }
    groups = {
        "posterior": compat.dataset(variables, coords),
        "sample_stats": compat.dataset(by_name, axes),
    }
    return groups, np.array(list(itertools.chain(*whole)))


def _run_chain(
    target: Target,
    region: Region,
    kept: np.ndarray,
    every: int | None,
    settings: Settings,
    seeds: np.ndarray,
    chain: int,
    count: Count,
) -> tuple[np.ndarray, list[np.ndarray], dict[str, np.ndarray]]:
    """One chain's ``kept`` values, its whole draws and its statistics."""
    nutpie, report, (centre, width) = compat.nutpie(), target.make_report(), region
    values, whole, made = np.empty((settings.draws, len(kept))), [], 0
    nothing = {"nothing": np.zeros(1)}
    # Allocate and free one large block, after which glibc keeps smaller blocks for reuse. Otherwise
    # each gradient of a large survey spends longer on page faults than on arithmetic.
    np.empty(30_000_000, np.uint8)

    def store(position: np.ndarray) -> dict[str, np.ndarray]:
        """Draws are kept here, since nutpie would hold those of the warm-up too."""
        nonlocal made
        number, made = made - settings.tune, made + 1
        if 0 <= number < settings.draws:
            point = report(position)
            values[number] = point[kept]
            if every and number % every == 0:
                whole.append(point)
        return nothing

    def make_logp() -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        # Keep one Python thread state in nutpie's thread. Creating and freeing one for every
        # gradient takes as long as a small likelihood.
        ctypes.pythonapi.PyGILState_Ensure()
        return target.make_logp()

    compiled = nutpie.compiled_pyfunc.from_pyfunc(
        target.size, make_logp, lambda *_: store, [np.dtype(float)], [(1,)], list(nothing),
        make_initial_point_fn=lambda chain_seed: (
            centre + width * np.random.default_rng(chain_seed).uniform(-1, 1, len(centre))
        ),
    )  # fmt: skip
    running = nutpie.sample(
        compiled, draws=settings.draws, tune=settings.tune, chains=1, cores=1,
        seed=int(seeds[chain]), target_accept=settings.target_accept, mindepth=settings.min_depth,
        maxdepth=settings.max_depth, progress_bar=False, blocking=False, return_raw_trace=True,
        **compat.adaptation(settings.low_rank),
    )  # fmt: skip
    trace = None
    try:
        # An error raised within ``store`` would make nutpie panic, so chains are stopped from here.
        while trace is None:
            with suppress(TimeoutError):
                trace = running.wait(timeout=0.1)
            count(made)
    finally:
        if trace is None:
            with suppress(RuntimeError, ValueError):  # it had already failed
                running.cancel()
    (table,) = trace.get_arrow_trace()[1]
    found = [name for name in _STATISTICS if name in table.column_names]
    return values, whole, {name: table.column(name).to_numpy()[settings.tune :] for name in found}
