"""One page that says what was fitted to which data, what came out, and what to doubt."""

import os
import platform
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from caperlib import __version__
from caperlib.checks.goodness_of_fit import Check
from caperlib.data.columns import label, listing
from caperlib.data.reading import Reading
from caperlib.errors import CaperlibWarning, InputError
from caperlib.files import write_bytes
from caperlib.plots import style
from caperlib.plots.fits import plot_residuals
from caperlib.plots.surveys import plot_survey
from caperlib.plots.trends import in_percent, plot_index
from caperlib.results import figures, findings, methods, page

POOR_FIT = 0.05
_MISFIT = "The data vary more than the model allows"
# The tables that a report takes: the heading of each one's section, and its caption.
TABLES = {
    "total": (
        "Totals",
        "Totals, with 95% intervals. Where the scatter is left out, the interval is for the "
        "expected number; the number really there can lie outside it.",
    ),
    "trend": ("Trend", "An index that is 1 in the base season, with 95% intervals."),
    "change": (
        "Trend",
        "The change in per cent, with 95% intervals, and the chance of a fall of more than the "
        "threshold.",
    ),
    "ranking": ("Other models", "The models compared, best first. The weights add up to 1."),
    "average": ("Other models", "Coefficients averaged over the models, on the link scale."),
    "power": ("Power", "The share of simulated surveys of each design that found the effect."),
}


@dataclass(frozen=True)
class Report:
    """A report that was written: where it is, and what it says in words."""

    path: Path
    findings: list[str]
    checks: list[str]
    warnings: list[str]
    methods: str

    def __repr__(self) -> str:
        return f"The report is in {self.path}."

    def _repr_html_(self) -> str:
        said = page.items([*self.findings, *self.checks, f"The report is {self.path.name}."])
        # The classes stop MathJax from reading a label between dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{said}</div>'


def write_report(
    fit: Any,
    path: str | os.PathLike[str],
    asked: Mapping[str, Any],
    *,
    title: str | None,
    check: bool | Check,
    notes: Sequence[str],
    cautions: Sequence[str],
    command: str | None,
    seed: int,
    overwrite: bool,
) -> Report:
    """Write the page: see :meth:`caperlib.fit.Fit.report`."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise InputError(f"A report is a file whose name ends in .html, which {target} is not.")
    if target.exists() and not overwrite:  # Before the checks, which can take minutes.
        raise InputError(f"{target} already exists. Choose another name, or give overwrite=True.")
    if not isinstance(check, bool | Check):
        raise InputError("check takes True, False or what fit.check() returned.")
    model, reading = fit.model, getattr(getattr(fit.model, "survey", None), "reading", Reading())
    with warnings.catch_warnings(record=True) as caught, figures.drawing():
        warnings.simplefilter("always", CaperlibWarning)
        tables = _tables(fit, asked)
        estimates, found = _estimates(fit, seed)
        checks, judged, checked = _checks(fit, check, seed)
        extras = _extras(tables)
        data = _data(fit, reading.notes)
    raised = [str(each.message) for each in caught if issubclass(each.category, CaperlibWarning)]
    flagged = [
        f"In the table '{name}', {remark}."
        for name, own in tables.items()
        for remark in own.get("warning", ())
        if remark and isinstance(remark, str)
    ]
    doubts = [*reading.doubts, *cautions, *fit.warnings, *raised, *flagged]
    doubts = list(dict.fromkeys(filter(None, doubts)))
    found = [*_asked_in_words(tables), *found]
    if fit.unbounded:
        found.insert(0, f"Do not report the numbers below as estimates: {fit.caution}.")
    misfit = [verdict for verdict in judged[:1] if verdict.startswith(_MISFIT)]
    paragraph = methods.paragraph(fit, [*checked, *_asked_methods(tables)])
    libraries = ["numpy", "scipy", "pandas", "numba", "formulaic"]
    if fit.method == "bayes":
        libraries += ["nutpie", "pymc"]
    versions = ", ".join(f"{name} {version(name)}" for name in libraries)
    written = (
        f"Written on {date.today():%Y-%m-%d} by caperlib {__version__}, with Python "
        f"{platform.python_version()}, {versions}. The report's simulations used the seed {seed}."
    )
    advice = "Add where, when and how the survey was made, and how sites were chosen."
    call = command or methods.python_call(fit)
    sections = {
        "Warnings": [page.items([*doubts, *misfit], "warnings") or page.tag("p", "No warnings.")],
        "In brief": [page.items([*notes, *found, *judged[:1]])],
        "The data, as read": data,
        "The model": _model(fit),
        "Estimates": estimates,
        **extras,
        "Checks": checks,
        "Methods, to adapt": [page.tag("p", paragraph), page.tag("p", advice)],
        "Versions and command": [page.tag("p", written), page.tag("pre", call)],
    }
    if not title:
        name = methods.account(model).name.split(" ", 1)[1]  # without its article
        title = name[0].upper() + name[1:] + (f": {reading.file}" if reading.file else "")
    write_bytes(target, page.document(title, sections).encode(), overwrite=overwrite)
    return Report(target, found, judged, doubts, paragraph)


def _tables(fit: Any, asked: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    tables = {}
    for name, given in asked.items():
        if given is True and name in ("total", "trend", "change"):
            given = getattr(fit, name)()
        if isinstance(given, pd.DataFrame):
            named = name == "ranking" and "model" not in given
            given = given.rename_axis("model") if named else given
            tables[name] = given.reset_index(drop=not given.index.name)
        elif given is not None and given is not False:
            raise InputError(f"{name} takes a table of results, not a {type(given).__name__}.")
    for name in tables.keys() & {"total", "trend", "change", "average"}:
        if lacking := [column for column in findings.RESULTS if column not in tables[name]]:
            raise InputError(f"The table given as {name} lacks the columns {listing(lacking)}.")
    return tables


def _data(fit: Any, notes: list[str]) -> list[str]:
    model = fit.model
    theta = fit.point if fit.method == "ml" else fit.theta.mean(axis=0)
    expected = model.expected_response(model.parameters.predictors(theta))
    return [
        page.tag("p", "Compare this with the field sheets before you rely on the estimates."),
        page.facts(model.as_read.lines()) if hasattr(model, "as_read") else "",
        page.items(notes),
        page.figure(plot_survey(model, expected), "The data that the model was given."),
    ]


def _model(fit: Any) -> list[str]:
    own = methods.account(fit.model)
    pieces = [page.tag("p", f"This is {own.name}. {own.idea}")]
    pieces.append(page.items(methods.structure(fit.model)))
    if own.assumptions:
        pieces.append(page.tag("p", "It assumes the following, which the data cannot fully test."))
        pieces.append(page.items(own.assumptions))
    if fit.method == "bayes":
        pieces += [page.tag("p", "Its priors are these."), page.tag("pre", fit.model.parameters)]
    return pieces


def _estimates(fit: Any, seed: int) -> tuple[list[str], list[str]]:
    """The section, and its results in words."""
    latent = fit.latent(seed=seed)
    totals, counted, about_total = findings.hidden_total(fit, latent)
    natural, about_parts = findings.natural_scale(fit)
    ax = plt.subplots(figsize=(style.WIDTH, 3.6))[1]
    pieces = [
        page.table(
            natural.assign(warning="see Warnings") if fit.unbounded else natural,
            "Estimates on their natural scales, with 95% intervals. A typical covariate is at its "
            "median or commonest level, and stays there while another varies. A number is shown at "
            "its 10%, 50% and 90% points. Estimates are means over any random effects.",
        ),
        page.table(_unflagged(totals), f"{counted}, given the data, with 95% intervals."),
        page.figure(ax, figures.plot_state(fit, latent, ax)),
    ]
    effects = figures.effects(fit)
    for first in range(0, min(len(effects), figures.MAX_EFFECTS), 4):
        chosen = effects[first : first + 4]
        names = methods.joined([f"{column} on {part}" for part, column in chosen])
        caption = f"The effect of {names}, with 95% intervals. Other covariates are typical."
        pieces.append(page.figure(figures.panels(fit, chosen), caption))
    if len(effects) > figures.MAX_EFFECTS:
        pieces.append(page.tag("p", "For the other effects, use fit.plot_effect()."))
    summary = _unflagged(fit.summary())
    summary.insert(1, "Scale", [fit.part(name).link for name in summary["part"]])
    pieces.append(page.table(summary, "Coefficients, with 95% intervals."))
    if fit.model.parameters.communities and fit.method == "bayes":
        pieces.append(page.table(fit.species_effects(), "Each species' coefficients."))
    return [*pieces, page.items(fit.footnotes)], [*about_total, *about_parts]


def _checks(fit: Any, check: bool | Check, seed: int) -> tuple[list[str], list[str], list[str]]:
    """The section, its findings in words, and a sentence for the methods."""
    residuals = page.figure(
        plot_residuals(fit.residuals(seed=seed)),
        "Randomised quantile residuals. If the model is right, they follow the line on the left "
        "and show no pattern on the right.",
    )
    sampled = [page.tag("p", methods.fitting(fit))] if fit.method == "bayes" else []
    if check is False:
        judged = ["The fit of the model to the data was not tested."]
        return [page.items(judged), *sampled, residuals], judged, []
    result = fit.check(seed=seed) if check is True else check
    table, surveys = result.summary(), len(result.simulated)
    poor = table["statistic"][table["p_value"] < POOR_FIT]
    least = table["p_value"].min()
    smallest = f"{least:.2f}" if least >= 0.01 else f"under {max(0.01, 1 / surveys):.2g}"
    if len(poor):
        risk = "Estimates may be biased, and intervals too narrow."
        if fit.method == "ml" and (fit.errors == "robust" or fit.c_hat > 1):
            risk = "The intervals were widened, but estimates may still be biased."
        verdict = (
            f"{_MISFIT}: the p-value is under {POOR_FIT} for {len(poor)} of {len(table)} checks "
            f"({methods.joined(list(map(str, poor)))}). {risk}"
        )
    else:
        verdict = (
            f"No check found a lack of fit: the smallest p-value is {smallest}. That does not "
            "prove the model's assumptions."
        )
    judged = [verdict, *(x for x in result.advice if "finds no lack of fit" not in x)]
    caption = (
        f"{result.method.capitalize()}, with {surveys:,} simulated surveys. Each statistic "
        "measures how far data lie from the model. The p-value is the share of simulated surveys "
        "that lie further than the real one, and c-hat is near 1 if the model fits."
    )
    drawn = result.plot()
    drawn.set_figwidth(max(style.WIDTH, 2.7 * min(len(table), 4)))
    pieces = [
        page.items(judged),
        *sampled,
        page.table(table.drop(columns="p_value_se"), caption),
        page.figure(drawn, "The observed statistics beside the simulated ones."),
        residuals,
    ]
    done = f"We tested the fit with {surveys:,} simulated surveys ({result.method})."
    return pieces, judged, [done, f"The smallest p-value was {smallest}."]


def _extras(tables: Mapping[str, pd.DataFrame]) -> dict[str, list[str]]:
    sections: dict[str, list[str]] = {}
    for name, table in tables.items():
        heading, caption = TABLES[name]
        pieces = sections.setdefault(heading, [])
        pieces.append(page.table(_unflagged(table), caption))
        if name == "trend" and list(table).index("estimate") == 1:
            pieces.append(page.figure(plot_index(table), caption))
    return sections


def _asked_in_words(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """Sentences for the last total of each kind and for the change, unless they are by species."""
    sentences = []
    if {"quantity", "scatter"} <= set(totals := tables.get("total", pd.DataFrame())):
        for kind, own in totals.groupby("quantity", sort=False):
            row = own.iloc[-1]
            keys = row[: list(own).index("quantity")]
            where = "".join(f", {name} {label(x)}" for name, x in keys.items() if x != "all")
            if where.count(", ") > 1:  # a season and a species
                continue
            said = "Total" if row["scatter"] == "included" else "Expected total"
            sentences.append(f"{said} of {kind}{where}: {findings.with_interval(row)}.")
    if len(change := tables.get("change", pd.DataFrame())) == 2 and "chance" in change:
        row = change.iloc[0]
        fall = f" of more than {row['threshold']:g}%" if row["threshold"] else ""
        sentences.append(
            f"Change from {label(row['start'])} to {label(row['end'])}: "
            f"{findings.with_interval(row, '%')}. The chance of a fall{fall} is "
            f"{in_percent(row['chance'])}."
        )
    return sentences


def _asked_methods(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    said = {
        "ranking": f"We compared {len(tables.get('ranking', ()))} models.",
        "average": "Coefficients were also averaged over them, by their weights.",
        "total": "Totals are sums of the model's predictions over the area.",
        "trend": "The index is each season's expected total over that of the base season.",
    }
    return [sentence for name, sentence in said.items() if name in tables]


def _unflagged(table: pd.DataFrame) -> pd.DataFrame:
    """A table whose long warnings, which open the page, are replaced by a pointer to them."""
    if "warning" not in table or table["warning"].dtype == bool:
        return table.copy()
    return table.assign(warning=np.where(table["warning"].fillna("") == "", "", "see Warnings"))
