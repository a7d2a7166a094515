"""The object that a chapter sets up. It displays results, and its base class records them."""

import json
import logging
import warnings
import weakref
from typing import Any

import pandas as pd

from caperlib.book.kit import answers, display, session, tables
from caperlib.book.kit.sliders import Chart
from caperlib.book.ledger import claims, records, reproduction
from caperlib.book.ledger.accounts import Accounts
from caperlib.errors import CaperlibWarning, InputError
from caperlib.plots import style

DATA_KINDS = {
    "original": "Original data",
    "reconstructed": "Reconstructed data",
    "another study": "Another study's data",
    "simulated": "Simulated data",
}
_LOGGERS = (
    "pymc",
    "pymc.sampling.forward",
    "pymc.sampling.mcmc",
    "pytensor",
    "arviz",
    "numba",
    "matplotlib",
)


class _WarningBoxes:
    """While a chapter exists, show the library's warnings in a box, without a file path."""

    def __init__(self) -> None:
        self.plain, self.chapters = warnings.showwarning, 0

    def __call__(self, message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, CaperlibWarning):
            display.show_notice("caperlib cautions", str(message), "warning")
        else:
            self.plain(message, category, *where, **more)

    def serve(self, chapter: "Chapter") -> None:
        self.chapters += 1
        weakref.finalize(chapter, self._release)

    def _release(self) -> None:
        self.chapters -= 1
        if not self.chapters and warnings.showwarning is self:
            warnings.showwarning = self.plain


class Chapter(Accounts):
    """Set a notebook up as a chapter: figure style, quiet logs, and a record of its inputs.

    Parameters
    ----------
    name
        The notebook's path under ``book/``, without its suffix.
    profile
        ``"quick"``, or ``"full"`` to run at the published size and record the results.
    seed
        The seed that the chapter passes to everything random.
    """

    def __init__(self, name: str, profile: str = "quick", seed: int = 1) -> None:
        super().__init__(name, profile, seed)
        style.use()
        # A filter does not reach a logger's children, so PyMC's sampling loggers are named too.
        for library in _LOGGERS:
            logging.getLogger(library).addFilter(lambda entry: entry.levelno >= logging.WARNING)
        # Every plot of ArviZ 0.23 causes this matplotlib warning, which a reader cannot prevent.
        warnings.filterwarnings("ignore", "Passing a dict or None as alias_mapping")
        # After any install with pip, this warning would appear under a student's first model.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        if not isinstance(boxes := warnings.showwarning, _WarningBoxes):
            boxes = warnings.showwarning = _WarningBoxes()
        boxes.serve(self)
        session.watch()

    def use(self, dataset: str, *, stand_in: bool = False) -> bool:
        """Declare a public data set as an input, and say whether it is available.

        With ``stand_in=True`` the chapter promises to simulate data when it is not. The page
        then carries a banner, and nothing is recorded or counts as reproduced.
        """
        available = self._declare(dataset, stand_in)
        if stand_in and not available:
            display.show_notice(
                display.STAND_IN,
                f"{display.missing_text(dataset)} Until then this page runs on a simulated "
                "stand-in of the same shape. Its numbers say nothing about the real population; "
                "only results labelled as recorded come from the real data.",
                "warning",
            )
        return available

    def banner(self, kind: str, text: str) -> None:
        """Say which kind of data follow: original, reconstructed, another study, or simulated."""
        if kind not in DATA_KINDS:
            raise InputError(f"The kind of data must be one of {list(DATA_KINDS)}, not {kind!r}.")
        self._kind = kind
        if not self.stand_in or kind == "simulated":
            display.show_notice(DATA_KINDS[kind], text)

    def table(
        self,
        table: pd.DataFrame | pd.Series,
        caption: str = "",
        *,
        formats: display.Formats = None,
        index: bool | None = None,
        maths: bool = False,
    ) -> None:
        """Show a table.

        ``formats`` is one format for all decimals (``".2f"``, ``"{:.0%}"`` or a function), or a
        dictionary of them by column. ``maths=True`` typesets ``$...$`` in headings and cells.
        The index is shown unless it is unnamed whole numbers.
        """
        html = display.table_html(table, caption, formats=formats, index=index, maths=maths)
        display.show_html(html, table.to_string())

    def figure(
        self,
        figure: Any,
        caption: str,
        *,
        alt: str,
        name: str | None = None,
        full_size: bool | str = False,
        inches: tuple[float, float] | None = None,
    ) -> None:
        """Show a figure, axes, a seaborn grid or an ArviZ plot, with a caption.

        ``full_size`` says that it is drawn from tables that :meth:`full_size` returned: give
        the study's name, or ``True``. ``inches`` sets its width and height.
        """
        figure = display.figure_of(figure)
        if inches:
            figure.set_size_inches(inches)
            figure.set_layout_engine("constrained")
        if full_size:
            caption += "" if self._is_fresh(full_size) else " (Recorded result of a full run.)"
        elif self.stand_in:
            caption = f"{caption} (This build uses a simulated stand-in.)"
        display.show_figure(figure, caption, alt, name)

    def interactive(
        self, chart: Chart, caption: str = "", *, alt: str = "", name: str | None = None
    ) -> None:
        """Show a chart from ``play``: it has sliders on the site and in JupyterLab."""
        if not isinstance(chart, Chart):
            raise InputError(f"Pass a chart, such as play.ridge(), not a {type(chart).__name__}.")
        about = caption or chart.caption, alt or chart.alt, name
        if session.is_live():
            display.show_chart(chart.for_jupyterlab(), chart.figure(), about[0])
        else:
            display.show_figure(chart.figure(), *about, sliders=json.dumps(chart.specification()))

    def answer(
        self,
        exercise: int,
        value: Any,
        *,
        within: float = 0,
        what: str = "",
        mistakes: dict[str, Any] | None = None,
    ) -> None:
        """State the one number that an exercise asks for, at the end of its solution.

        ``within`` is the absolute slack that any correct attempt stays inside. ``what`` names the
        number for the student. ``mistakes`` maps a hint to the wrong number that earns it.
        """
        answers.state(exercise, value, within, self.seed, what, mistakes or {})

    def check(self, exercise: int, value: Any) -> None:
        """Say whether a student's number agrees with the key, or why the key does not apply."""
        title, text = answers.judge(self.name, exercise, value, self.seed, self.stand_in)
        display.show_notice(title, text, "note" if title == "Correct" else "warning")

    def full_size(
        self,
        name: str,
        table: pd.DataFrame,
        *,
        size: str,
        seconds: float | None = None,
        study: str = "",
    ) -> pd.DataFrame:
        """``table`` itself in a run that records it; otherwise the recorded one.

        A named index is kept; any other is dropped.
        """
        self.record(name, table, size=size, seconds=seconds, study=study)
        if self._is_fresh(name) and self._is_fresh(study or name):
            return table
        recorded = self.recorded(name)
        return recorded.set_index(table.index.names) if all(table.index.names) else recorded

    def recorded(self, name: str) -> pd.DataFrame:
        """Read a recorded table, and label it on the page with its provenance."""
        provenance = records.read_provenance(name)
        about = {"name": name, "size": provenance.size, "provenance": str(provenance)}
        html = tables.recorded_html([about])
        display.show_html(html, f"Recorded result. {provenance}", recorded=about)
        return records.read(name)

    def verdicts(self, part: str = "") -> None:
        """Show the recorded claims of a part, by default this chapter's own, for a summary."""
        part = part or self.name.split("/")[0]
        self._show_claims(claims.of_part(part), verdicts={"part": part})

    def _show_claims(self, made: pd.DataFrame, recorded: bool = True, **for_the_build: Any) -> None:
        if len(made):
            html = tables.claims_html(made, self.name, recorded=recorded)
            plain = made[["id", "question", "verdict"]].to_string()
            display.show_html(html, plain, **for_the_build)

    def reproduction(self, caption: str = "Published and computed values.") -> None:
        """Show all claims and reported values. A full run on real data also records them.

        Verdicts and outcomes are the recorded ones where there are any, so that every page gives
        the same. A notice says where this run alone would have judged otherwise.
        """
        rows, made = self._close()
        unjudged = set(self._rows) if self.stand_in else self._reduced
        kept_rows = reproduction.recorded_rows(self.name)
        kept_claims = claims.touched_by(self.name)
        otherwise = tables.disagreements(
            rows[~rows["id"].isin(unjudged)], kept_rows, made, kept_claims
        )
        if otherwise:
            display.show_notice("This run judges otherwise", " ".join(otherwise), "warning")
        if len(both := claims.joined(made, kept_claims)) == len(kept_claims):
            self._show_claims(kept_claims, verdicts={"chapter": self.name})
        else:
            self._show_claims(both, recorded=False)
        rows, values = tables.beside_record(
            rows,
            kept_rows,
            unjudged=unjudged,
            from_record=self._from_record,
            heading="Stand-in" if self.stand_in else "This run",
        )
        if "Recorded" in values and records.exists(name := reproduction.record_name(self.name)):
            self.recorded(name)
        if len(rows):
            plain = rows[["published", "outcome"]].assign(**values).to_string()
            html = tables.rows_html(rows, values, caption)
            display.show_html(f'<div id="{tables.VALUES_ANCHOR}">{html}</div>', plain)
