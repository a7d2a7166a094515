"""What differs between ArviZ 0.23 (with PyMC 5) and ArviZ 1 (with PyMC 6)."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from caperlib.errors import quiet_imports


def arviz() -> Any:
    """The ArviZ module."""
    with quiet_imports():
        import arviz

    return arviz


def _is_version_1() -> bool:
    return not arviz().__version__.startswith("0.")


def inference_data(**groups: Any) -> Any:
    """ArviZ's container for these datasets: ``InferenceData``, or a ``DataTree`` from version 1."""
    import xarray

    return xarray.DataTree.from_dict(groups) if _is_version_1() else arviz().InferenceData(**groups)


def group(idata: Any, name: str) -> Any:
    """One group of either container, as a plain ``xarray.Dataset``."""
    found = idata[name]
    return found.to_dataset() if hasattr(found, "to_dataset") else found


def groups(idata: Any) -> dict[str, Any]:
    """Every group of either container."""
    return {name: group(idata, name) for name in idata}


def dataset(variables: dict[str, Any], coords: dict[str, Any]) -> Any:
    """An ``xarray.Dataset``. Maximum likelihood never needs one, so xarray loads only now."""
    import xarray

    return xarray.Dataset(variables, coords)


def adaptation(low_rank: bool) -> dict[str, Any]:
    """The nutpie option that chooses how the mass matrix adapts."""
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank" if low_rank else "diag"}
    return {"low_rank_modified_mass_matrix": low_rank}


@contextmanager
def arviz_without_numba() -> Iterator[None]:
    """ArviZ 0.23 would compile a variance in every process, and take longer than R-hat does."""
    switch = getattr(arviz(), "Numba", None)
    if switch and switch.numba_flag:
        switch.disable_numba()
        try:
            yield
        finally:
            switch.enable_numba()
    else:
        yield


def pointwise_loo(idata: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """``az.loo``: each observation's elpd and Pareto k, without ArviZ's own warning."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        result = arviz().loo(idata, pointwise=True, **options)
    return (result.elpd_i if _is_version_1() else result.loo_i).values, result.pareto_k.values
