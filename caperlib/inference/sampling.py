"""Sample any PyMC model with nutpie's No-U-Turn sampler."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from caperlib.core.backend import import_pytensor
from caperlib.errors import InputError, quiet_imports
from caperlib.inference import compat
from caperlib.inference.nuts import Dims, Settings, run_nuts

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
    settings = Settings(
        draws, tune, chains, cores, target_accept, low_rank, min_depth, max_depth, progress
    )
    if every < 1:
        raise InputError(f"every must be 1 or more, not {every}.")
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise InputError(f"NUTS cannot sample the discrete {', '.join(discrete)}: sum it out.")
    with quiet_imports():
        import_pytensor()
        from caperlib.inference.density import Density, views

    if var_names is None:
        var_names = [variable.name for variable in [*model.free_RVs, *model.deterministics]]
    names = [name for name in var_names if name not in hidden]
    density = Density(model, list(dict.fromkeys([*names, *hidden])), counted)
    stored = {name: _dims_of(model, name, density.shapes[name]) for name in names}
    region = _starting_region(density.start, start or {})
    groups, whole = run_nuts(density, region, stored, seed, settings, every if on_draw else None)
    if on_draw:
        for row in whole:
            on_draw(dict(zip(density.shapes, views(row, density.shapes.values()), strict=True)))
    return compat.inference_data(**groups, **_data_of(model))


def _dims_of(model: Any, name: str, shape: tuple[int, ...]) -> Dims:
    named = model.named_vars_to_dims.get(name) or [None] * len(shape)
    return {
        dim or f"{name}_dim_{axis}": model.coords.get(dim) or range(length)
        for axis, (dim, length) in enumerate(zip(named, shape, strict=True))
    }


def _data_of(model: Any) -> dict[str, Any]:
    """Without ``constant_data``, PyMC draws what depends on a ``pm.Data`` from its prior."""
    from pymc.backends.arviz import find_constants, find_observations

    groups, finders = {}, {"observed_data": find_observations, "constant_data": find_constants}
    for group, find in finders.items():
        variables, coords = {}, dict[str, Any]()
        for name, values in find(model).items():
            dims = list(model.named_vars_to_dims.get(name, ())) or [None] * np.ndim(values)
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims)]
            variables[name] = dims[len(dims) - np.ndim(values) :], values
            coords |= {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim)}
        if variables:
            groups[group] = compat.dataset(variables, coords)
    return groups


def _starting_region(
    default: Point, given: Mapping[str, tuple[Any, Any]]
) -> tuple[np.ndarray, np.ndarray]:
    pairs = [
        np.broadcast_arrays(*given.get(name, (value, 1.0)), value)[:2]
        for name, value in default.items()
    ]
    centre, width = (np.concatenate(side, axis=None) for side in zip(*pairs, strict=True))
    return centre, width
