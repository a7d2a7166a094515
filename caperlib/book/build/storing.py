"""Refresh the stored edition: ``caperlib key``."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from nbformat import NotebookNode
from packaging.version import Version

from caperlib import __version__
from caperlib.book.build import batch, notebooks, shown
from caperlib.book.build.execute import Runner, fetch_command
from caperlib.book.ledger import edition, numbers
from caperlib.book.ledger.edition import Answers, Run
from caperlib.book.project import BuildError, Project
from caperlib.errors import InputError
from caperlib.resources import BUNDLE

# The extra runs that measure a slack. With fewer, Student's interval is too wide to use.
REPEATS = 3


def _answers(project: Project, name: str, cells: list[NotebookNode], run: Run) -> Answers:
    """What ``chapter.answer`` stated, by exercise. Without solutions, the old answers stay."""
    found: Answers = {}
    if not any("solution" in notebooks.tags(cell) for cell in cells):
        with suppress(edition.UnusablePage):
            found = edition.answers(project.root, name)
        return found
    for cell, outputs in zip(notebooks.running(cells), run.outputs, strict=True):
        for output in outputs:
            if stated := dict(numbers.build_notes(output).get("answer", {})):
                if (exercise := str(stated.pop("exercise"))) in found:
                    raise BuildError(f"Exercise {exercise} of {name} has two answers.")
                value = float(f"{stated['value']:.10g}")
                found[exercise] = stated | {"value": value, "needs": notebooks.needed_data([cell])}
    return found


def _is_from_earlier_version(run: Run) -> bool:
    return Version(run.versions["caperlib"]) < Version(__version__)


def _with_slack(project: Project, name: str, run: Run, repeats: list[Runner]) -> Run:
    """Give a run the slack of the old stored page if that still applies, or else measure it.

    The old slack applies if the chapter shows the same quantities. If the chapter's code changed,
    it might take more or fewer draws, so then no number may have moved either. A new version of
    caperlib alone never causes further runs: the quantities that remain keep their slack.
    """
    items = numbers.items(run.outputs)
    with suppress(edition.UnusablePage):
        old = edition.read(project.root, name)
        before = numbers.items(old.outputs)
        same_quantities = before.keys() == items.keys()
        if old.code == run.code:
            applies = same_quantities or _is_from_earlier_version(old)
        else:
            applies = same_quantities and not numbers.compare(before, old.slack, items).moved
        if applies:
            if old.slack and (new := items.keys() - before.keys()):
                batch.PROGRESS.print(
                    f"{name} shows {len(new)} new quantities, which have no slack. If they are "
                    f"sampled, delete {edition.FOLDER / name} and run 'caperlib key' again."
                )
            return replace(run, runs=old.runs, slack=numbers.carried_over(old.slack, items))
    runs = [items]
    for runner in repeats:
        runs.append(numbers.items(runner.run(name).outputs))
        if runs[-1] == items:
            break  # no number depends on a sampler
    return replace(run, runs=len(runs), slack=numbers.measure(runs))


def store(
    project: Project,
    only: Sequence[str] = (),
    executed: Path | None = None,
    jobs: int | None = None,
) -> None:
    """Store the chapters in ``only``, or else those that need it, running them where necessary.

    A page needs storing if it is missing, outdated or damaged, if an earlier version of caperlib
    made it, or if the last build moved one of its numbers. ``executed`` is a further folder in
    which to look for that build.
    """
    if project.root == BUNDLE:
        raise InputError("The installed book is not rewritten. Run this in a copy of your own.")
    if executed and not executed.is_dir():
        raise InputError(f"{executed} is not a folder of executed chapters.")
    chosen = project.select(only)
    available, chapters = batch.find_data(), project.chapters(chosen)
    finder = Runner(project, "quick", available)
    built = {name: finder.kept(name, executed) or finder.kept(name) for name in chapters}

    def needs_storing(name: str) -> bool:
        page, run = shown.stored(project, name), built[name]
        if chosen or page.run is None:
            return True
        if fetch_command(page.run.data_sets, available):
            return False
        checked = shown.rerun(page, page.cells, run).comparison if run else None
        return _is_from_earlier_version(page.run) or bool(checked and checked.moved)

    names = list(filter(needs_storing, chapters))
    jobs, cores = batch.share_cores(jobs, len(names))
    first, *repeats = (Runner(project, "quick", available, cores, n) for n in range(REPEATS + 1))

    def require_data(name: str, used: Sequence[str]) -> None:
        if fetch := fetch_command(used, available):
            raise BuildError(f"Only a run on the real data is stored, so {name} needs {fetch}.")

    def work(name: str) -> str:
        cells = notebooks.with_all_data(notebooks.read(project.source(name)))
        require_data(name, notebooks.needed_data(cells))
        run = built[name] or first.run(name)
        require_data(name, run.data_sets)
        run = replace(run, answers=_answers(project, name, cells, run))
        edition.write(project.root, name, _with_slack(project, name, run, repeats))
        return "stored"

    batch.PROGRESS.print(f"Chapters to store: {len(names)} of {len(chapters)}")
    batch.for_each(work, names, jobs)
