"""Male capercaillie on the leks of the French Pyrenees, 2010 to 2019 (Calenge 2021)."""

from caperlib.papers.pyrenees.counts import DETECTION, count_model, kappa
from caperlib.papers.pyrenees.fits import fit_counts, fit_grid, fit_once, sample_once
from caperlib.papers.pyrenees.grid import grid_model, unknown_leks
from caperlib.papers.pyrenees.standin import load, stand_in
from caperlib.papers.pyrenees.tables import Survey
from caperlib.papers.pyrenees.totals import (
    change,
    interval,
    males,
    males_from_draws,
    males_per_lek,
    scenarios,
)

__all__ = [
    "DETECTION", "Survey", "change", "count_model", "fit_counts", "fit_grid", "fit_once",
    "grid_model", "interval", "kappa", "load", "males", "males_from_draws", "males_per_lek",
    "sample_once", "scenarios", "stand_in", "unknown_leks",
]  # fmt: skip
