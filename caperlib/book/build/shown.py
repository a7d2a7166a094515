"""Which run of a chapter the site shows, and how that compares with the stored one."""

from dataclasses import dataclass
from datetime import date

from nbformat import NotebookNode

from caperlib.book.build import notebooks
from caperlib.book.ledger import edition, numbers
from caperlib.book.ledger.edition import Run
from caperlib.book.project import Project


@dataclass(frozen=True)
class Shown:
    """A chapter's cells and the run that its page shows. ``remark`` explains the choice of run."""

    cells: list[NotebookNode]
    run: Run | None
    is_stored: bool = False
    remark: str = ""
    comparison: numbers.Comparison | None = None

    @property
    def is_confirmed(self) -> bool:
        """Whether the chapter ran again, and no more of its numbers moved than chance explains."""
        return self.comparison is not None and not self.comparison.fails

    @property
    def prose_numbers(self) -> dict[int, list[str]]:
        """The values of each Markdown cell's ``{eval}`` expressions, by the cell's position."""
        return notebooks.prose_numbers(self.cells, self.run.outputs) if self.run else {}

    @property
    def source(self) -> str:
        """The run and its date, in a few words."""
        if self.run is None:
            return "no run"
        day = date.fromisoformat(self.run.date)
        kind = "the stored run" if self.is_stored else "this build's run"
        return f"{kind} of {day.day} {day:%B %Y}"

    @property
    def statement(self) -> str:
        """The sentences under the page's title."""
        if self.run is None:
            return f"This page has no results yet. {self.remark}"
        versions = self.run.versions
        software = ", ".join(f"{name} {versions[name]}" for name in ("caperlib", "Python", "pymc"))
        text = f"This page shows {self.source} ({software.replace('pymc', 'PyMC')}). {self.remark}"
        if (checked := self.comparison) and (checked.confirmed or checked.moved):
            moved = f"; {len(checked.moved)} moved beyond their slack" if checked.moved else ""
            text += f"It confirmed {checked.confirmed:,} stored numbers{moved}."
        return text.strip()


def stored(project: Project, name: str) -> Shown:
    """A chapter's stored run. If that cannot be used, there is no run, and the remark says why."""
    cells = notebooks.with_all_data(notebooks.read(project.source(name)))
    try:
        run = edition.read(project.root, name, notebooks.code_digest(cells))
    except edition.UnusablePage as error:
        return Shown(cells, None, remark=str(error))
    return Shown(cells, run, is_stored=True)


def rerun(before: Shown, cells: list[NotebookNode], run: Run) -> Shown:
    """This build's run of a chapter, compared with the stored run in ``before``."""
    if before.run is None:
        return Shown(cells, run, remark="There is no current stored run to check it against.")
    old, new = numbers.items(before.run.outputs), numbers.items(run.outputs)
    return Shown(cells, run, comparison=numbers.compare(old, before.run.slack, new))


def report(pages: dict[str, Shown]) -> str:
    """How many stored numbers a build confirmed, which moved, and which chapters it left out."""
    compared = {name: page.comparison for name, page in pages.items() if page.comparison}
    confirmed, sampled, unchecked = (
        sum(getattr(result, count) for result in compared.values())
        for count in ("confirmed", "sampled", "unchecked")
    )
    moved = [f"  {name}: {text}" for name, result in compared.items() for text in result.moved]
    lines = [
        f"Confirmed {confirmed:,} stored numbers in {len(compared)} of {len(pages)} chapters; "
        f"{sampled:,} of them carry Monte Carlo error. Moved beyond their slack: {len(moved)}.",
        *moved,
    ]
    if moved:
        lines.append("If these changes are right, store them with 'caperlib key'.")
    if unchecked:
        lines.append(
            f"Not checked, as the words around them vary by chance: {unchecked:,} numbers."
        )
    if lacking := [name for name, page in pages.items() if page.is_stored]:
        lines.append(f"Not run and not confirmed, for lack of data: {', '.join(lacking)}.")
    if others := [name for name in pages if name not in compared and name not in lacking]:
        lines.append(f"Not checked, for lack of a stored page: {', '.join(others)}. {edition.MEND}")
    return "\n".join(lines)
