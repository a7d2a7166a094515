"""Plots of an index by season, and of a change between two seasons."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from caperlib.errors import InputError
from caperlib.plots import style
from caperlib.plots.fits import draw_intervals, legend_above, plain, season_axis


def plot_index(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """What ``fit.trend()`` returns. The scale is logarithmic where the index spans tenfold."""
    *species, season = table.columns[: list(table).index("estimate")]
    ax = ax or plt.subplots(layout="constrained")[1]
    x = season_axis(ax, season, table[season].drop_duplicates().tolist())
    ax.axhline(1, color=style.GREY, linewidth=1)
    if species:
        for at, (name, own) in enumerate(table.groupby(species[0], sort=False)):
            dashes = ["-", "--", ":"][at // len(style.PALETTE) % 3]
            colour = style.PALETTE[at % len(style.PALETTE)]
            ax.fill_between(x, own["lower"], own["upper"], color=colour, alpha=0.1, linewidth=0)
            ax.plot(x, own["estimate"], dashes, color=colour, label=plain(name))
    else:
        draw_intervals(ax, x, table, "o-", label="Index, 95% interval")
    legend_above(ax, 4)
    if table["estimate"].max() > 10 * table["estimate"].min() and "warning" not in table:
        ax.set_yscale("log")
    base = table[season][table["se"] == 0]
    ax.set_ylabel(f"Index (base {plain(base.iloc[0])})" if len(base) else "Index")
    return _mark_doubt(ax, table)


def plot_change(table: pd.DataFrame, draws: np.ndarray, *, ax: Axes | None = None) -> Axes:
    """What ``fit.change()`` returns: the change in all, beside the threshold of a fall."""
    whole = table[table["change"] == "in all"]
    row = whole.iloc[0]
    if not np.isfinite(draws).all(axis=0).any():
        raise InputError("The change has no interval to plot: an estimate lies on a boundary.")
    ax = ax or plt.subplots(layout="constrained")[1]
    fall = f"fall of more than {row['threshold']:g}%" if row["threshold"] else "fall"
    limit = -row["threshold"]
    if len(whole) > 1:
        at = np.arange(len(whole))
        ax.hlines(at, whole["lower"], whole["upper"], color=style.ESTIMATE)
        ax.plot(whole["estimate"], at, "o", color=style.ESTIMATE, label="Estimate, 95% interval")
        ax.set_yticks(at, [plain(name) for name in whole.iloc[:, 0]])
        ax.axvline(limit, color=style.RED, label=f"A {fall} lies to the left")
    else:
        values = draws[:, 0]
        low, high = np.quantile(values, [0.001, 0.999])
        width = (high - low) / 40
        # An edge at the threshold gives every bar one colour.
        edges = limit + width * np.arange((low - limit) // width, (high - limit) // width + 2)
        shares = np.histogram(values, edges)[0] / len(values) / width
        colours = np.where(edges[:-1] + width / 2 < limit, style.RED, style.ESTIMATE)
        ax.bar(edges[:-1], shares, width, align="edge", color=colours, alpha=0.7)
        ax.axvline(limit, color=style.RED, label=f"Chance of a {fall}: {in_percent(row['chance'])}")
        ax.set_ylabel("Probability density")
    ax.locator_params(axis="x", nbins=6)
    ax.set_xlabel(f"Change from {plain(row['start'])} to {plain(row['end'])} (%)")
    legend_above(ax, 2)
    return _mark_doubt(ax, table)


def in_percent(chance: float) -> str:
    """A probability, which is never rounded to 0% or 100%."""
    if not np.isfinite(chance):
        return "unknown"
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def _mark_doubt(ax: Axes, table: pd.DataFrame) -> Axes:
    """A figure may be shown without its table, so it repeats the table's warning."""
    for text in [text for text in table.get("warning", []) if isinstance(text, str) and text][:1]:
        ax.set_xlabel(f"{ax.get_xlabel()}\nWarning: {plain(text)}")
    return ax
