"""What ``caperlib fit`` prints and saves."""

import json
import math
import os
import tempfile
import textwrap
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from caperlib.checks.goodness_of_fit import Check
from caperlib.data.columns import label, match_column
from caperlib.data.writing import write_table
from caperlib.errors import InputError
from caperlib.fit import BayesFit, Fit, MLFit

# Every fit writes all of these, so that a rerun leaves nothing over from another model.
FILES = (
    "report.html",
    "results.json",
    "fit.nc",
    "summary.txt",
    "coefficients.csv",
    "predictions.csv",
    "latent.csv",
    "totals.csv",
    "residuals.csv",
    "estimates.png",
    "residuals.png",
)
_RESULTS = ("estimate", "se", "lower", "upper", "observed", "expected", "residual")
_TITLES = {
    "ranking": "Models, best first",
    "average": "Coefficients averaged over the models (link scale)",
    "total": "Totals",
    "trend": "Index by season",
    "change": "Change in per cent, and the chance of a fall beyond the threshold",
    "power": "Power",
    "check": "Checks of fit",
}


@dataclass
class Outcome:
    """A fit, and what else the command was asked for. ``notes`` say how that was made."""

    fit: Any
    tables: dict[str, pd.DataFrame]
    check: Check | None
    notes: list[str]
    warnings: list[str] = field(default_factory=list)

    def shown(self) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """The tables and the notes, with those of any check."""
        if not self.check:
            return self.tables, self.notes
        return self.tables | {"check": self.check.summary()}, [*self.notes, *self.check.advice]


def as_json(outcome: Outcome) -> str:
    """One JSON object; a number that does not exist is null."""
    fit, (tables, notes) = outcome.fit, outcome.shown()

    def number(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    def rows(table: pd.DataFrame, *labels: str) -> list[dict[str, Any]]:
        return [
            {name: row[name] for name in labels} | {n: number(row[n]) for n in ("estimate", "se")}
            for _, row in table.iterrows()
        ]

    result: dict[str, Any] = {
        "coefficients": rows(fit.coefficients, "part", "term"),
        "warnings": outcome.warnings,
    }
    if community := _as_community(fit):
        result["species"] = rows(community.species_effects(), "part", "term", "species")
    if isinstance(fit, MLFit):
        result |= {"loglik": number(fit.loglik), "aic": number(fit.aic)}
        if fit.errors != "model" or fit.c_hat != 1:
            result |= {"errors": fit.errors, "c_hat": fit.c_hat}
    for name, table in tables.items():
        text = table.to_json(orient="records", date_format="iso", double_precision=15)
        result[name] = json.loads(text)
    result |= {"notes": notes} if notes else {}
    return json.dumps(result | {"as_read": fit.model.as_read}, indent=2, allow_nan=False)


def as_text(outcome: Outcome) -> str:
    """The model, a table of coefficients for each part, any other tables, and the warnings."""
    fit, (tables, notes) = outcome.fit, outcome.shown()
    lines, summary = [fit.model.describe()], _unflagged(fit.summary())
    if isinstance(fit, MLFit):
        lines.append(f"Maximum likelihood: log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.3f}")
    else:
        lines.append("Posterior means and standard deviations (se), by NUTS")
    columns = summary.rename(columns={"lower": "2.5%", "upper": "97.5%"}).select_dtypes("number")
    width = max(summary["term"].str.len().max() + 2, 28)
    for name, part in fit.model.parts.items():
        heading = f"{name} ({part.link} scale)"
        lines += ["", f"{heading:<{width}}" + "".join(f"{title:>11}" for title in columns)]
        own = summary["part"] == name
        for term, row in zip(summary["term"][own], columns[own].itertuples(False), strict=True):
            lines.append(f"{'  ' + term:<{width}}" + "".join(f"{_rounded(x):>11}" for x in row))
        if part.terms == ["Intercept"] and not (
            part.random or part.smooths or part.species or part.offset.any()
        ):
            ends = part.inverse_link(summary.loc[own, ["estimate", "lower", "upper"]].to_numpy()[0])
            if all(map(math.isfinite, ends)):
                lines.append("  back-transformed: {} ({} to {})".format(*map(_rounded, ends)))
    if community := _as_community(fit):
        for name, table in community.species_effects().groupby("part", sort=False):
            wide = table.pivot_table("estimate", "species", "term", sort=False)
            text = wide.rename_axis(index=None, columns=None).to_string(float_format=_rounded)
            lines += ["", f"{name}, by species", text]
    for name, table in tables.items():
        first = list(table).index("estimate") if "estimate" in table else 0
        labels = dict.fromkeys(table.columns[:first], label)
        shown = _unflagged(table)
        text = shown.to_string(index=False, formatters=labels, float_format=_rounded, na_rep="-")
        lines += ["", _TITLES[name], text]
    for message in [*fit.footnotes, *notes, *(f"Warning: {own}" for own in outcome.warnings)]:
        lines += ["", textwrap.fill(message, 100, break_on_hyphens=False)]
    # Labels come from the user's file, and a terminal would obey their control characters.
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in "\n".join(lines))


def require_free(folder: Path, sources: list[Path], overwrite: bool) -> None:
    """Refuse, before the fit, a folder that cannot be written or that holds earlier results."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot save in {folder}: {nearest} is not a folder that can be written.")
    present = [folder / name for name in FILES if os.path.lexists(folder / name)]
    if any(path.is_dir() or path.resolve() in map(Path.resolve, sources) for path in present):
        raise InputError(f"The results would replace your own data in {folder}. Choose another.")
    if present and not overwrite:
        raise InputError(
            f"{present[0]} already exists. Choose another --out folder, or add --overwrite."
        )


def save(
    outcome: Outcome, folder: Path, notes: list[str], seed: int, command: str, check: bool
) -> None:
    """Write every result in a scratch folder, and move them in only when all are ready."""
    import matplotlib as mpl

    mpl.use("agg")  # The command opens no window.
    fit = outcome.fit
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".caperlib-", dir=folder) as name:
            scratch = Path(name)
            if check and not outcome.check:
                print("Testing the fit for the report, by simulation. --no-check skips this.")
            outcome.warnings = fit.report(
                scratch / "report.html", **outcome.tables, check=outcome.check or check,
                notes=outcome.notes, cautions=outcome.warnings, command=command, seed=seed,
            ).warnings  # fmt: skip
            (scratch / "results.json").write_text(as_json(outcome) + "\n", encoding="utf-8")
            summary = [as_text(outcome), "", repr(fit.model.as_read), "", *notes]
            _write(fit, scratch, "\n".join(summary), seed)
            for file in FILES:
                os.replace(scratch / file, folder / file)
    except OSError as error:
        cause = getattr(error.__cause__, "strerror", None) or error.strerror or error
        raise InputError(f"Cannot save in {folder}: {cause}.{rescue(fit)}") from error


def rescue(fit: Fit) -> str:
    """Try to keep the fit elsewhere, since the command is about to end."""
    path = Path(tempfile.gettempdir(), f"caperlib-fit-{uuid.uuid4().hex[:8]}.nc")
    try:
        fit.save(path)
    except OSError:
        return ""
    return f" The fit is kept in {path}, which caperlib.load_fit opens."


def _write(fit: Fit, folder: Path, summary: str, seed: int) -> None:
    fit.save(folder / "fit.nc")
    (folder / "summary.txt").write_text(summary.rstrip() + "\n", encoding="utf-8")
    latent, residuals = fit.latent(seed=seed), fit.residuals(seed=seed)
    predictions = pd.concat(
        {part: _with_covariates(fit, part, fit.predict(part)) for part in fit.model.parts},
        names=["part", None],
    )
    for part in filter(fit.model.per_visit, fit.model.parts):
        residuals = _with_covariates(fit, part, residuals)
    tables = {
        "coefficients": fit.summary(),
        "predictions": predictions.droplevel(1).rename(columns={"part": "part (covariate)"}),
        "latent": latent.summary(),
        "totals": latent.totals(),
        "residuals": residuals,
    }
    if community := _as_community(fit):
        richness = community.richness(seed=seed).rename(columns={"mean": "estimate", "sd": "se"})
        richness = richness.set_axis(pd.Index(["richness"] * len(richness), name="part"))
        tables["predictions"] = pd.concat([tables["predictions"], richness])
        tables["coefficients"] = pd.concat([fit.summary(), community.species_effects()])
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")

    from caperlib.plots.fits import plot_residuals
    from caperlib.results import figures

    with figures.drawing():
        estimates = figures.panels(fit, figures.effects(fit)[: figures.MAX_EFFECTS - 1], latent)
        estimates.savefig(folder / "estimates.png", dpi=150)
        plot_residuals(residuals).savefig(folder / "residuals.png", dpi=150)


def _unflagged(table: pd.DataFrame) -> pd.DataFrame:
    """Without a column of warnings, which are printed in full below the tables."""
    worded = "warning" in table and table["warning"].dtype != bool
    return table.drop(columns="warning") if worded else table


def _as_community(fit: Fit) -> BayesFit | None:
    return fit if fit.model.parameters.communities and isinstance(fit, BayesFit) else None


def _with_covariates(fit: Fit, part: str, table: pd.DataFrame) -> pd.DataFrame:
    """Add the visit and the covariates, which identify each of a site's rows."""
    rows = fit.model.prediction_rows(part)
    wanted = [match_column(rows.columns, "visit"), *fit.model.parts[part].formula.columns]
    ours = {name: f"{name} (covariate)" for name in _RESULTS if name in table}
    added = rows[list(filter(None, dict.fromkeys(wanted)))].rename(columns=ours)
    return table.join(added[added.columns.difference(table.columns, sort=False)])


def _rounded(value: float) -> str:
    if isinstance(value, int):
        return str(value)
    if not math.isfinite(value):
        return "-"
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e5 else f"{value:.2e}"
