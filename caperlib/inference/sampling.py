"""Sample any PyMC model with nutpie's No-U-Turn sampler."""

import itertools
import os
import sys
import timeit
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from caperlib.errors import InputError, quiet_imports
from caperlib.inference import compat
from caperlib.inference.chains import available_cores, can_fork, run_chains

Point = dict[str, np.ndarray]


def sample(
    model: Any,
    *,
    seed: int | None = None,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float = 0.8,
    low_rank: bool = False,
    min_depth: int = 0,
    max_depth: int = 10,
    progress: bool | None = None,
    var_names: Sequence[str] | None = None,
    start: Mapping[str, tuple[Any, Any]] | None = None,
    on_draw: Callable[[Point], None] | None = None,
    every: int = 1,
    hidden: Sequence[str] = (),
    counted: Mapping[str, np.ndarray] | None = None,
) -> Any:
    """Sample a PyMC model whose free variables are all continuous; return ArviZ's own type.

    Args:
        model: A ``pm.Model``.
        seed: The same seed gives the same draws, whatever ``cores`` is.
        draws: Draws kept per chain.
        tune: Warm-up steps per chain.
        chains: Number of chains.
        cores: Chains run at once; by default ``CAPERLIB_CORES``, or all there are.
        target_accept: Raise it towards 1 to take smaller steps and avoid divergences.
        low_rank: Adapt to correlations between parameters; helps with long, narrow posteriors.
        min_depth: Take at least ``2**min_depth - 1`` steps a draw. With thousands of effects, NUTS
            turns back as soon as most have moved, which can leave a few coefficients behind.
        max_depth: Take at most ``2**max_depth - 1`` steps a draw.
        progress: Show a progress bar; by default in a terminal or a notebook, unless
            ``CAPERLIB_PROGRESS=0``.
        var_names: Variables to store; by default the free and the deterministic ones.
        start: For some unbounded variables, the centre and half-width of the chains' start.
        on_draw: Called at the end with the variables of each draw, ``hidden`` included.
        every: Pass only one draw in this many to ``on_draw``.
        hidden: Variables that ``on_draw`` sees but that are not stored.
        counted: For some observed variables, which elements of their ``logp`` count; to hold
            sites out.
    """
    with quiet_imports():
        import xarray
        from nutpie import sample as run_nuts
        from nutpie.compiled_pyfunc import from_pyfunc

        from caperlib.inference.density import Density

    if every < 1:
        raise InputError(f"every must be 1 or more, not {every}.")
    if min(draws, tune, chains) < 1 or not 0 < target_accept < 1:
        raise InputError("draws, tune and chains must be positive, and target_accept in (0, 1).")
    if cores is not None and cores < 1:
        raise InputError(f"cores must be 1 or more, not {cores}.")
    if not 0 <= min_depth <= max_depth or max_depth < 1:
        raise InputError("max_depth must be positive, and min_depth between 0 and max_depth.")
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise InputError(f"NUTS cannot sample the discrete {', '.join(discrete)}: sum it out.")
    if var_names is None:
        var_names = [variable.name for variable in [*model.free_RVs, *model.deterministics]]
    stored = [name for name in var_names if name not in hidden]
    density = Density(model, [*stored, *hidden], counted)
    centre, width = _starting_region(density.start, start or {})

    dims = {name: tuple(model.named_vars_to_dims.get(name, ())) for name in stored}
    dims = {name: own for name, own in dims.items() if own and None not in own}
    lengths = {
        dim: size
        for n, own in dims.items()
        for dim, size in zip(own, density.shapes[n], strict=True)
    }
    seeds = np.random.default_rng(seed).integers(2**63, size=chains)
    keep_whole = on_draw is not None  # a chain may be pickled, and on_draw must not go with it

    def run_chain(chain: int, count: Callable[[], None]) -> tuple[Any, Any, list[Point]]:
        report, numbers, whole = density.make_report(), itertools.count(-tune), []
        unused = {name: np.zeros(density.shapes[name]) for name in stored}

        def expand(position: np.ndarray) -> Point:
            count()
            if (number := next(numbers)) < 0:
                return unused
            point = report(position)
            if keep_whole and number < draws and number % every == 0:
                whole.append(point)
            return {name: point[name] for name in stored}

        compiled = from_pyfunc(
            density.size,
            density.make_logp,
            lambda *_: expand,
            [np.dtype(float)] * len(stored),
            [density.shapes[name] for name in stored],
            stored,
            coords={dim: [str(i) for i in range(size)] for dim, size in lengths.items()},
            dims=dict(dims),  # nutpie adds to it
            make_initial_point_fn=lambda chain_seed: (
                centre + width * np.random.default_rng(chain_seed).uniform(-1, 1, len(centre))
            ),
        )
        trace = run_nuts(
            compiled, draws=draws, tune=tune, chains=1, cores=1, seed=int(seeds[chain]),
            save_warmup=False, progress_bar=False, target_accept=target_accept,
            mindepth=min_depth, maxdepth=max_depth, **compat.adaptation(low_rank),
        )  # fmt: skip
        statistics = compat.group(trace, "sample_stats")
        statistics = statistics[[name for name in _STATISTICS if name in statistics]]
        return compat.group(trace, "posterior"), statistics, whole

    cores = min(chains, cores or int(os.environ.get("CAPERLIB_CORES", 0)) or available_cores())
    threads = not can_fork() and _seconds_a_step(density, centre) >= _WORTH_A_THREAD
    if progress is None:
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        progress = watched and os.environ.get("CAPERLIB_PROGRESS") != "0"
    results = run_chains(run_chain, chains, tune + draws, cores, progress, threads)
    *groups, kept = zip(*results, strict=True)
    posterior, statistics = (
        xarray.concat(own, "chain", data_vars="all", combine_attrs="drop").assign_coords(
            chain=range(chains)
        )
        for own in groups
    )
    if on_draw:
        for point in itertools.chain(*kept):
            on_draw(point)
    labels = {dim: list(model.coords[dim]) for dim in lengths if model.coords[dim] is not None}
    posterior = posterior.assign_coords(labels)
    return compat.inference_data(posterior=posterior, sample_stats=statistics, **_data_of(model))


def _data_of(model: Any) -> dict[str, Any]:
    """Without ``constant_data``, PyMC draws what depends on a ``pm.Data`` from its prior."""
    from pymc.backends.arviz import find_constants, find_observations

    groups = {}
    for group, find in {
        "observed_data": find_observations,
        "constant_data": find_constants,
    }.items():
        variables, coords = {}, dict[str, Any]()
        for name, values in find(model).items():
            dims = list(model.named_vars_to_dims.get(name, ())) or [None] * np.ndim(values)
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims)]
            variables[name] = dims[len(dims) - np.ndim(values) :], values
            coords |= {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim)}
        if variables:
            groups[group] = compat.dataset(variables, coords)
    return groups


def _seconds_a_step(density: Any, position: np.ndarray) -> float:
    logp = density.make_logp()
    return min(timeit.repeat(lambda: logp(position), number=1, repeat=3))


_WORTH_A_THREAD = 5e-4  # seconds
_STATISTICS = (
    "diverging", "energy", "logp", "n_steps", "depth", "maxdepth_reached", "step_size",
    "mean_tree_accept",
)  # fmt: skip


def _starting_region(
    default: Point, given: Mapping[str, tuple[Any, Any]]
) -> tuple[np.ndarray, np.ndarray]:
    pairs = [
        np.broadcast_arrays(*given.get(name, (value, 1.0)), value)[:2]
        for name, value in default.items()
    ]
    centre, width = (np.concatenate(side, axis=None) for side in zip(*pairs, strict=True))
    return centre, width
