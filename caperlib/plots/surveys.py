"""A picture of the data that a model was given, to compare with the field sheets."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from caperlib.plots import style
from caperlib.plots.fits import plain

MOST_SITES = 300
_COLOURS = LinearSegmentedColormap.from_list("counts", [style.SKY, style.BLUE, "#002F4B"])


def plot_survey(model: Any, expected: np.ndarray | None = None) -> Figure:
    """Every site and visit; or the counts by pass, class or detector, with any ``expected``."""
    figure = plt.figure(figsize=(style.WIDTH, 3.2), layout="constrained")
    survey = getattr(model, "survey", None)
    if survey is None:
        _by_label(model, expected, figure.add_subplot())
        return figure
    left, right = figure.subplots(1, 2, width_ratios=[2.2, 1])
    if hasattr(model, "cell_name"):
        _by_cell(model, expected, left)
        values, names = np.bincount(model.visit_unit, model.observed), ("Total count", "Sites")
    else:
        _by_visit(survey, left)
        values, names = survey.y, (plain(survey.response), "Visits")
    step = int(values.max() // 30 + 1)
    edges = np.arange(0, values.max() + step + 1, step) - 0.5
    right.hist(values, edges, color=style.GREY, rwidth=0.9)
    right.set(xlabel=names[0], ylabel=names[1])
    for axis in (right.xaxis, right.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def _by_visit(survey: Any, ax: Axes) -> None:
    site, layer = np.divmod(survey.unit, survey.per_site)
    season = layer // (survey.per_site // len(survey.seasons))
    # Visits may be numbered through all the seasons, or be dates that few sites share.
    visit = pd.Series(survey.occasion).groupby(season).rank(method="dense").to_numpy(int) - 1
    if visit.max() >= 100:
        visit = pd.Series(survey.occasion).groupby(survey.unit).rank("dense").to_numpy(int) - 1
    visits, sites = visit.max() + 1, len(survey.sites)
    shown = np.unique(np.linspace(0, sites - 1, MOST_SITES).round().astype(int))
    own = np.isin(site, shown)
    y = pd.Series(survey.y > 0 if survey.species else survey.y, dtype=float)[own]
    places = [(season * visits + visit)[own], np.searchsorted(shown, site[own])]
    cells = y.groupby(places).agg("sum" if survey.species else "max")
    grid = np.full((len(survey.seasons) * visits, len(shown)), np.nan)
    grid[cells.index.get_level_values(0), cells.index.get_level_values(1)] = cells
    colours = _COLOURS.with_extremes(under="#D9D9D9", bad="white")
    highest = max(1.5, np.nanmax(grid))
    image = ax.imshow(grid, colours, vmin=0.5, vmax=highest, aspect="auto", interpolation="nearest")
    if highest > 1.5:
        name = "Species detected" if survey.species else plain(survey.response)
        ax.figure.colorbar(image, ax=ax, label=name, ticks=MaxNLocator(5, integer=True))
    _ticks(ax.xaxis, np.arange(len(shown)), [survey.sites[at] for at in shown], 5)
    if survey.season:
        _ticks(ax.yaxis, (np.arange(len(survey.seasons)) + 0.5) * visits - 0.5, survey.seasons, 10)
    else:
        _ticks(ax.yaxis, np.arange(visits), range(1, visits + 1), 10)
    some = f" ({len(shown)} of {sites:,} shown)" if len(shown) < sites else ""
    ax.set(xlabel=plain(survey.site) + some, ylabel=plain(survey.season or "Visit"))
    ax.set_title("Blue: found. Grey: not found. White: no visit.", fontsize=9)
    ax.grid(False)


def _by_cell(model: Any, expected: np.ndarray | None, ax: Axes) -> None:
    cell = model.survey.occasion
    counts = np.bincount(cell, model.observed, model.cells or 0)
    fitted = None if expected is None else np.bincount(cell, expected, len(counts))
    edges = np.array(getattr(model.likelihood, "breaks", ()))
    if not len(edges):
        names = [model._cell_meaning(at) for at in range(len(counts))]
        return _bars(ax, names, counts, fitted, "")
    widths = np.diff(edges)
    ax.bar(edges[:-1], counts / widths, widths, align="edge", color="#BBBBBB", edgecolor="white")
    if fitted is not None:
        ax.plot(edges[:-1] + widths / 2, fitted / widths, "o-", label="Expected by the model")
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1))
    ax.set(xlabel="Distance (m)", ylabel="Detections per metre of distance")


def _by_label(model: Any, expected: np.ndarray | None, ax: Axes) -> None:
    labels = model.response_labels()
    # Of several tallies, such as by times detected and by occasion, the first is drawn.
    own = (labels.iloc[:, 0] == labels.iloc[0, 0]).to_numpy() | (labels.shape[1] == 1)
    name = labels.columns[0] if labels.shape[1] == 1 else labels.iloc[0, 0].capitalize()
    fitted = None if expected is None else expected[own]
    _bars(ax, labels.iloc[own, -1], model.observed[own], fitted, name)


def _bars(ax: Axes, names: Any, counts: np.ndarray, fitted: np.ndarray | None, name: str) -> None:
    at = np.arange(len(counts))
    ax.bar(at, counts, color="#BBBBBB")
    if fitted is not None:
        ax.plot(at, fitted, "o", color=style.ESTIMATE, label="Expected by the model")
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1))
    _ticks(ax.xaxis, at, names, 6)
    ax.set(xlabel=plain(name), ylabel="Count")


def _ticks(axis: Any, at: np.ndarray, names: Any, most: int) -> None:
    step = -(-len(at) // most)
    axis.set_ticks(at[::step], [plain(name) for name in list(names)[::step]])
