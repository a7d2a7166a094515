"""Figures that recur in the Pyrenean chapters."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from caperlib.checks.overlap import overlap
from caperlib.papers.pyrenees.programme import PERIODS
from caperlib.plots import style

TYPE_COLOURS = {"KAL": style.GREEN, "KIL": style.SKY, "UL": style.PURPLE}
TRACE_POINTS = 150


def panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """``count`` axes in rows of ``columns``, each row ``height`` inches tall."""
    rows = -(-count // columns)
    size = style.WIDTH, rows * height + 0.3
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, **options)
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


def traces(draws: Mapping[str, xr.DataArray], columns: int = 3) -> Figure:
    """A panel for each quantity and a colour for each chain."""
    figure, axes = panels(len(draws), columns, 1.35, sharex=True)
    for ax, (name, values) in zip(axes, draws.items(), strict=True):
        shown = _thin(values)
        ax.plot(shown["draw"], shown.T, lw=0.6, alpha=0.8)
        ax.set_title(name)
    figure.supxlabel("Draw", fontsize="medium")
    figure.supylabel("Value", fontsize="medium")
    return figure


def trace_strips(draws: xr.DataArray, row: str, column: str, label: str) -> Figure:
    """Many traces at once: a strip for each ``row``, cut into a segment for each ``column``."""
    figure, axes = panels(draws.sizes[row], 1, 0.75, sharex=True)
    shown = _thin(draws).transpose(row, column, "draw", "chain")
    within = np.linspace(-0.45, 0.45, shown.sizes["draw"])
    for ax, strip in zip(axes, shown, strict=True):
        for place, segment in enumerate(strip.values):
            ax.set_prop_cycle(None)
            ax.plot(place + within, segment, lw=0.4, alpha=0.8)
        ax.set_ylabel(str(strip[row].item()))
        ax.grid(False)
    axes[-1].set_xticks(range(draws.sizes[column]), [str(name) for name in draws[column].values])
    axes[-1].set_xlabel(f"{column.capitalize()}; within each, draws run from left to right")
    figure.supylabel(label, fontsize="medium")
    return figure


def prior_and_posterior(
    quantities: Mapping[str, tuple[Any, Any, tuple[float, float]]], columns: int = 3
) -> Figure:
    """A panel for each (draws, SciPy prior, range to show), titled with the overlap."""
    figure, axes = panels(len(quantities), columns, 1.55)
    for ax, (name, (draws, prior, limits)) in zip(axes, quantities.items(), strict=True):
        values, x = np.ravel(draws), np.linspace(*limits, 201)[1:]
        posterior, before = gaussian_kde(values, "silverman")(x), prior.pdf(x)
        ax.plot(x, posterior, color=style.ESTIMATE, label="Posterior")
        ax.plot(x, before, "--", color=style.GREY, lw=1.3, label="Prior")
        ax.fill_between(x, np.minimum(posterior, before), color=style.GREY, alpha=0.35, lw=0)
        ax.set(title=rf"{name}: $\tau$ = {overlap(values, prior):.2f}", yticks=[], xlim=limits)
        ax.set_ylim(0, 1.1 * posterior.max())
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    figure.supxlabel("Value of the parameter", fontsize="medium")
    figure.supylabel("Density", fontsize="medium")
    return figure


def against_simulations(ax: Axes, simulated: Any, observed: float, label: str) -> None:
    """A histogram of simulated values, without the top 1%, and a line at the observed value."""
    values = np.ravel(simulated)
    low, high = min(values.min(), observed), max(np.quantile(values, 0.99), observed)
    step = max(1, round((high - low) / 30)) if values.dtype.kind == "i" else (high - low) / 30
    edges = np.arange(low - step / 2, high + step, step).tolist()
    ax.hist(values, edges, color=style.ESTIMATE, alpha=0.6)
    ax.axvline(observed, color=style.OBSERVED)
    ax.set_xlabel(label)


def by_period(ax: Axes, table: pd.DataFrame, shift: float = 0.0, **options: Any) -> None:
    """Medians and intervals, as ``interval`` gives them, against the period."""
    errors = table["median"] - table["low"], table["high"] - table["median"]
    look: dict[str, Any] = {"color": style.ESTIMATE, "fmt": "o", "lw": 1.5, **options}
    ax.errorbar(table.index + shift, table["median"], errors, **look)
    ax.set_xticks(list(PERIODS), list(PERIODS.values()))


def _thin(draws: xr.DataArray) -> xr.DataArray:
    return draws.isel(draw=slice(None, None, max(1, draws.sizes["draw"] // TRACE_POINTS)))
