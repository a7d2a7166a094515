"""A fit's estimates on their natural scales, as a table and as plain sentences."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from caperlib.core.latent import Latent
from caperlib.data.columns import label, levels_of
from caperlib.design.parts import Part
from caperlib.errors import CaperlibWarning
from caperlib.plots.fits import quantity, typical_row
from caperlib.results.methods import INTERNAL
from caperlib.results.page import number

MOST_LEVELS = 12
RESULTS = ["estimate", "se", "lower", "upper"]
_QUANTITIES = {
    "dispersion": "Negative binomial size (small is clumped)",
    "zero_inflation": "Share of sites that are always empty",
    "shape": "Shape of the hazard rate",
    "heterogeneity": "Differences between individuals (logit scale)",
    "easy_share": "Share of individuals that are easy to detect",
    "male_share": "Share of males",
    "density": "Density (animals per hectare)",
    "scale": "Scale of detection (m)",
}


def name_of(fit: Any, part: str) -> str:
    """What a part measures."""
    if part == "detection" and fit.part(part).link == "log":
        return "Detections at distance zero, per unit of effort"
    if part == "detection" and "heterogeneity" in fit.model.parts:
        whose = "the harder group" if "easy_share" in fit.model.parts else "the median individual"
        return f"Probability of detection of {whose}"
    if part == "occupancy" and "colonization" in fit.model.parts:
        return "Probability of occupancy at first"
    return fit.model.quantities.get(part) or _QUANTITIES.get(part) or quantity(fit, part)


def with_interval(row: Any, unit: str = "") -> str:
    """An estimate and its interval, within a sentence."""
    estimate, lower, upper = (number(row[name]) + unit for name in ("estimate", "lower", "upper"))
    if not np.isfinite(row["estimate"]):
        return "not bounded by these data"
    if not np.isfinite(row["lower"]):
        return f"{estimate} (the data give no interval)"
    return f"{estimate} (95% interval {lower} to {upper})"


def natural_scale(fit: Any) -> tuple[pd.DataFrame, list[str]]:
    """A table, and sentences, of each part at typical covariates and along each covariate."""
    tables, sentences = [], []
    for part in (own for name, own in fit.model.parts.items() if name not in INTERNAL):
        name, factors = name_of(fit, part.name), part.factor_columns()
        typical = typical_row(part)
        where = " at typical covariates" if typical else ""
        where += ", for a typical species" if part.species else ""
        table = _predicted(fit, part, pd.DataFrame(typical, index=[0]))[0]
        tables.append(table.assign(Quantity=name, Where=where.strip(" ,") or "everywhere"))
        sentences.append(f"{name}{where}: {with_interval(table.iloc[0])}.")
        for column in part.curves():
            values = _values(part.rows[column], column in factors)
            if len(values) < 2:
                continue
            new = pd.DataFrame(typical | {column: values})
            table, draws = _predicted(fit, part, new)
            places = [f"{column} is {_shown(value)}" for value in values]
            tables.append(table.assign(Quantity=name, Where=places))
            ordered = column not in factors or len(values) == 2
            known = np.ptp(draws[:, -1] - draws[:, 0]) < 1e-9 and table["se"].notna().all()
            if not known:  # The effect of an offset is assumed, not estimated.
                sentences.append(f"{name} {_effect(table, draws, places, ordered)}")
    whole = pd.concat(tables, ignore_index=True)[["Quantity", "Where", *RESULTS]]
    whole.loc[whole["Quantity"].duplicated(), "Quantity"] = ""
    return whole, sentences


def _values(column: pd.Series, is_factor: bool) -> list[Any]:
    """Values that span a covariate: its levels, or its 10%, 50% and 90% points."""
    column = column.dropna()
    if is_factor:
        common = column.value_counts().index[:MOST_LEVELS]
        return [level for level in levels_of(column) if level in common]
    ordered = column.sort_values()
    low, middle, high = ordered.iloc[[len(ordered) * tenths // 10 for tenths in (1, 5, 9)]]
    ends = (low, high) if low != high else ordered.iloc[[0, -1]]
    return sorted({*ends, middle})


def _shown(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return f"{value:%d %b}"
    return number(value) if isinstance(value, float) and value % 1 else label(value)


def _predicted(fit: Any, part: Part, new: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The new rows lack a coordinate", CaperlibWarning)
        table = fit.predict(part.name, new, random="mean")[RESULTS]
        return table, fit.predict_draws(part.name, new, link=True)


def _effect(table: pd.DataFrame, draws: np.ndarray, places: list[str], ordered: bool) -> str:
    """A sentence on the two ends of a covariate's effect, and whether they clearly differ."""
    values = table["estimate"].to_numpy()
    if not np.isfinite(table["se"]).all():
        return f"cannot be estimated everywhere between where {places[0]} and where {places[-1]}."
    steady = ordered and len(set(np.sign(np.diff(values)))) == 1
    first, last = (0, -1) if steady else (values.argmin(), values.argmax())
    said = (
        f"is {number(values[first])} where {places[first]}, and {number(values[last])} where "
        f"{places[last]}."
    )
    if not steady:  # The extremes were picked after the fit, so their interval would mislead.
        return f"{said} These are the lowest and highest of {len(values)} values compared."
    lower, upper = np.quantile(draws[:, last] - draws[:, first], [0.025, 0.975])
    if lower > 0 or upper < 0:
        return f"{said} The 95% interval of this difference excludes zero."
    return f"{said} The data do not establish a difference: its 95% interval includes zero."


def hidden_total(fit: Any, latent: Latent) -> tuple[pd.DataFrame, str, list[str]]:
    """The totals at the surveyed sites, given the data: a table, its title, and sentences."""
    model, totals = fit.model, latent.totals()
    survey, records = getattr(model, "survey", None), getattr(model, "records", None)
    if survey is None:  # In capture-recapture, the model's "sites" are the animals.
        said = f"Number of animals: {with_interval(totals.iloc[0])}, of which {len(model.sites):,}"
        return totals.drop(columns="units"), "Number of animals", [f"{said} were detected."]
    totals = totals.rename(columns={"units": "Sites"})
    counted = "groups" if records and records.size else "animals"
    where = "within the distances searched" if "density" in model.parts else "at the survey's sites"
    title = f"Number of {counted} {where}"
    if latent.name == "occupancy":
        title = "Number of occupied sites"
    if survey.species:
        return totals, title, []
    sentences, known = [], totals[totals["Sites"] > 0]
    if known.empty:
        return totals, title, [f"{title}: not bounded by these data."]
    for _, row in known.iloc[sorted({0, len(known) - 1})].iterrows():  # the first and last seasons
        when = f" in {survey.season} {label(row[survey.season])}" if survey.season else ""
        out_of = f", of {row['Sites']:,.0f} sites" if latent.name == "occupancy" else ""
        sentences.append(f"{title}{when}{out_of}: {with_interval(row)}.")
    return totals, title, sentences
