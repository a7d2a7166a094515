"""Models for counting wildlife that cannot all be seen.

Names load on first use, so that ``import caperlib`` does not wait for PyMC.
"""

from importlib import import_module
from typing import Any

from caperlib.families import FAMILIES as _FAMILIES

__version__ = "0.3.0"


_HOMES = {
    "CaperlibWarning": "errors",
    "InputError": "errors",
    "Prior": "design.priors",
    "average": "results.averaging",
    "compare": "results.comparison",
    "diagnose": "inference.diagnostics",
    "from_histories": "data.reshape.stacking",
    "histories": "data.records.histories",
    "kfold": "checks.scores",
    "load_fit": "families.loading",
    "power": "results.power",
    "read_secr": "data.tables",
    "read_survey": "data.surveys",
    "read_table": "data.tables",
    "sample": "inference.sampling",
    "spatial_blocks": "checks.space",
    "wide_to_long": "data.reshape.stacking",
}
_MODULES = {
    "datasets": "data.datasets",
    "distributions": "distributions",
    "genotypes": "genotypes",
    "hypotheses": "hypotheses",
    "observers": "observers",
    "plots": "plots",
    "studies": "studies",
}

__all__ = [*_FAMILIES, *_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _FAMILIES:
        return _FAMILIES[name].model
    if name in _HOMES:
        return getattr(import_module(f"caperlib.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"caperlib.{_MODULES[name]}")
    raise AttributeError(f"module 'caperlib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
