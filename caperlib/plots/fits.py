"""Plots of a fit: effects, trends, checks and residuals."""

from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from caperlib.data.columns import label, levels_of, listing, match_column
from caperlib.errors import InputError
from caperlib.inference.community import community_survey, species_effects
from caperlib.plots import style

_QUANTITIES = {
    "abundance": "Mean abundance (animals per site)",
    "occupancy": "Probability of occupancy",
    "detection": "Probability of detection",
    "colonization": "Probability of colonisation",
    "extinction": "Probability of local extinction",
}


def quantity(fit: Any, part: str) -> str:
    """What a part measures, for an axis."""
    return {**_QUANTITIES, **fit.model.quantities}.get(part, part.capitalize())


def plot_effect(fit: Any, part: str, covariate: str, *, ax: Axes | None = None) -> Axes:
    """A part against one covariate, with a 95% interval.

    Other covariates stay at their median or commonest level. The line is the mean over the random
    effects and any ``gp()`` of other columns. In a community it is for the typical species, and
    thin lines show each.
    """
    parts = [member.part(part) for member in getattr(fit, "members", [fit])]  # of an average
    offered = {name: own for own in parts for name in own.curves()}
    column = match_column(offered, covariate)
    if column is None:
        known = listing(offered) or "no covariate"
        raise InputError(f"The {part} formula does not use '{covariate}'; it uses {known}.")
    own = offered[column]
    values = own.rows[column]
    discrete = column in own.factor_columns() or values.nunique() <= 2
    if discrete:
        grid = pd.Series(levels_of(values))
    elif pd.api.types.is_datetime64_any_dtype(values):
        days = values.dt.day_of_year
        grid = pd.Series(pd.date_range("2000-01-01", periods=366)[days.min() - 1 : days.max()])
    else:
        grid = pd.Series(np.linspace(values.min(), values.max(), 100))
    typical = {name: value for one in parts for name, value in typical_row(one).items()}
    new = pd.DataFrame(typical | {column: grid})
    # An average always predicts means.
    predict = fit.predict if hasattr(fit, "members") else partial(fit.predict, random="mean")
    predicted, each = predict(part, new), []
    if own.species and own.rows.groupby(own.species.codes)[column].nunique().max() > 1:
        rows = (new.assign(**{own.species.column: name}) for name in own.species.names)
        each = [predict(part, one)["estimate"] for one in rows]

    ax = ax or plt.subplots(layout="constrained")[1]
    axis = plain(column)
    if discrete:
        draw_intervals(ax, np.arange(len(grid)), predicted, "o")
        ax.set_xticks(range(len(grid)), [plain(level) for level in grid])
        ax.set_xlim(-0.5, len(grid) - 0.5)
    else:
        if pd.api.types.is_datetime64_any_dtype(grid):
            grid, axis = grid.dt.day_of_year, f"{axis} (day of the year)"
        bounds = predicted["lower"], predicted["upper"]
        ax.fill_between(grid, *bounds, color=style.ESTIMATE, alpha=0.2, linewidth=0)
        ax.plot(grid, predicted["estimate"], color=style.ESTIMATE)
    for line in each:
        at = np.arange(len(grid)) if discrete else grid
        ax.plot(at, line, color=style.GREY, linewidth=0.7, zorder=1)
    ax.set(xlabel=axis, ylabel=quantity(fit, part) + (",\ntypical species" if own.species else ""))
    if fit.caution:
        ax.set_title(f"Warning: {fit.caution}")
    ax.set_ylim(0, 1 if own.link == "logit" else None)
    return ax


def plot_species(fit: Any, part: str, term: str, *, ax: Axes | None = None) -> Axes:
    """Each species' coefficient in order, over the community's mean; with 95% intervals."""
    community_survey(fit.model)
    mean = fit.summary().iloc[fit.position(part, term)]
    table = species_effects(fit, 0.95)
    table = table[(table["part"] == part) & (table["term"] == mean["term"])].sort_values("estimate")
    if table.empty:
        raise InputError(f"'{term}' of {part} does not vary by species.")
    height = max(3, 1 + 0.2 * len(table))
    ax = ax or plt.subplots(figsize=(style.WIDTH, height), layout="constrained")[1]
    ax.axvspan(mean["lower"], mean["upper"], color=style.GREY, alpha=0.2, linewidth=0)
    ax.axvline(mean["estimate"], color=style.GREY, label="Community mean")
    at = np.arange(len(table))
    ax.hlines(at, table["lower"], table["upper"], color=style.ESTIMATE)
    ax.plot(table["estimate"], at, "o", color=style.ESTIMATE, label="Species")
    ax.set_yticks(at, [plain(name) for name in table["species"]])
    ax.set_xlabel(f"{plain(mean['term'])} on {part} ({fit.part(part).link} scale)")
    ax.legend(loc="best")
    return ax


def plot_trend(fit: Any, *, ax: Axes | None = None) -> Axes:
    """The latent total by season with its 95% interval, above what was seen."""
    survey = getattr(fit.model, "survey", None)
    if survey is None or not survey.season:
        raise InputError("A trend needs a model with a season column.")
    if getattr(survey, "species", None):
        raise InputError("A community has a trend for each species: see fit.plot_index().")
    latent = fit.latent()
    totals = latent.totals()
    # Passes, observers' cells and distance classes each hold other animals, so they add up.
    counted_once = hasattr(fit.model, "cell_name")
    by_unit = survey.visits.groupby(survey.keys, observed=True)[survey.response]
    highest = by_unit.sum() if counted_once else by_unit.max()
    if occupancy := latent.name == "occupancy":
        highest = highest.clip(upper=1)
    seen = highest.groupby(survey.season, observed=True).sum().reindex(survey.seasons)
    totals = totals.set_index(survey.season).reindex(survey.seasons)

    ax = ax or plt.subplots(layout="constrained")[1]
    x = season_axis(ax, survey.season, survey.seasons)
    draw_intervals(ax, x, totals, "o-", label="Estimated, all sites (95% interval)")
    naive = "Sites with a detection" if occupancy or fit.model.binary else "Sum of highest counts"
    ax.plot(x, seen, "s:", color=style.OBSERVED, label="Counted" if counted_once else naive)
    ax.set_ylabel("Animals" if latent.name == "abundance" else "Occupied sites")
    ax.set_ylim(bottom=0)
    legend_above(ax, 2)
    return ax


def season_axis(ax: Axes, name: str, seasons: list[Any]) -> np.ndarray:
    """Label the horizontal axis with seasons, and return their positions on it."""
    ax.set_xlabel(plain(name))
    if all(isinstance(season, int | float) for season in seasons):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        return np.array(seasons)
    x, step = np.arange(len(seasons)), len(seasons) // 13 + 1
    ax.set_xticks(x[::step], [plain(season) for season in seasons[::step]])
    return x


def legend_above(ax: Axes, columns: int) -> None:
    """Outside the axes, where it can cover no data."""
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, columnspacing=1, borderaxespad=0,
        frameon=False, fontsize="small",
    )  # fmt: skip


def plot_check(check: Any) -> Figure:
    """Each statistic on simulated against observed data; a good fit lies around the dark line."""
    summary = check.summary()
    columns = len(summary) if len(summary) <= 4 else 3
    rows = -(-len(summary) // columns)
    figure = plt.figure(figsize=(style.WIDTH, 0.8 + 2.2 * rows), layout="constrained")
    for at, row in enumerate(summary.itertuples(), 1):
        ax = figure.add_subplot(rows, columns, at)
        observed, simulated = check.observed[row.statistic], check.simulated[row.statistic]
        if observed.nunique() == 1:
            ax.hist(simulated, bins=20, color=style.ESTIMATE, alpha=0.7)
            ax.axvline(row.observed, color=style.OBSERVED)
            ax.set(xlabel="Statistic (line: observed)", ylabel="Simulated surveys")
        else:
            ax.plot(observed, simulated, ".", color=style.ESTIMATE, alpha=0.4)
            ax.axline((row.observed, row.observed), slope=1, color=style.OBSERVED, linewidth=1)
            ax.set(xlabel="Statistic, observed data", ylabel="Statistic, simulated data")
        name = plain(row.statistic)
        size = "< 0.01" if row.p_value < 0.005 else f"= {row.p_value:.2f}"
        ax.set_title(f"{name.title() if name.islower() else name}, p {size}")
    return figure


def plot_residuals(residuals: pd.DataFrame) -> Figure:
    """What ``fit.residuals()`` returns, against normal quantiles and against expected values."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(style.WIDTH, 3.2), layout="constrained")
    scores = residuals["residual"]
    normal = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    left.plot(normal, np.sort(scores), ".", color=style.ESTIMATE)
    left.axline((0, 0), slope=1, color=style.OBSERVED, linewidth=1)
    left.set(xlabel="Normal quantile", ylabel="Quantile residual")
    right.plot(residuals["expected"], scores, ".", color=style.ESTIMATE, alpha=0.5)
    right.axhline(0, color=style.OBSERVED, linewidth=1)
    right.set(xlabel="Expected response", ylabel="Quantile residual")
    return figure


def draw_intervals(ax: Axes, x: np.ndarray, table: pd.DataFrame, marker: str, **more: Any) -> None:
    """Draw a table's estimates, each with a line from ``lower`` to ``upper``."""
    ax.vlines(x, table["lower"], table["upper"], color=style.ESTIMATE)
    ax.plot(x, table["estimate"], marker, color=style.ESTIMATE, **more)


def typical_row(part: Any) -> dict[str, Any]:
    """The median or commonest level of each column that the fixed terms or a random slope read."""
    others = {name for term in part.formula.random for name in term.groups}
    others |= {name for smooth in part.smooths for name in smooth.columns}
    row, factors = {}, part.factor_columns()
    for name in [*part.covariates(), *(x for x in part.formula.columns if x not in others)]:
        values = part.rows[name].dropna()
        if name in factors:
            row[name] = values.mode().iloc[0]
        else:
            row[name] = values.sort_values().iloc[len(values) // 2]
    return row


def plain(value: Any) -> str:
    """A user's label, which Matplotlib must not read as mathematics."""
    return label(value).replace("$", r"\$")
