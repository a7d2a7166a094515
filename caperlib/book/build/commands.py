"""Render the stored edition, or run the chapters, check them against it and render those."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from caperlib.book.build import batch, notebooks, online, shown
from caperlib.book.build.batch import PROGRESS
from caperlib.book.build.execute import Runner, fetch_command
from caperlib.book.build.render import Site, check_destination, holds_whole_book
from caperlib.book.build.shown import Shown
from caperlib.book.ledger import edition, reproduction
from caperlib.book.ledger.records import duration
from caperlib.book.project import BuildError, Project, is_summary
from caperlib.errors import InputError
from caperlib.resources import BUNDLE, project_root


def _publish(project: Project, pages: dict[str, Shown], only: list[str], out: Path) -> Path:
    site = Site(project, pages, only)
    with PROGRESS.status("Rendering the pages"):
        changed = site.publish(out)
    PROGRESS.print(f"Pages: {len(site.names)}, {'rendered' if changed else 'unchanged'}")
    return out / f"{site.names[0]}.html"


def read(out: Path) -> Path:
    """Render the stored edition into ``out``, and run nothing. Returns the page to open."""
    project, out = Project(project_root()), out.expanduser().resolve()
    check_destination(out)
    pages = {name: shown.stored(project, name) for name in project.chapters()}
    if unusable := [page.remark for page in pages.values() if page.run is None]:
        more = f" The same command mends {len(unusable) - 1} more." if unusable[1:] else ""
        raise edition.UnusablePage(unusable[0] + more)
    return _publish(project, pages, [], out)


def _run(runner: Runner, pages: dict[str, Shown], names: list[str], jobs: int) -> None:
    """Run the named chapters, and put their results in ``pages`` in place of the stored ones."""

    def work(name: str) -> str:
        kept = runner.kept(name)
        run = kept or runner.run(name)
        if runner.profile == "full":
            cells = notebooks.with_profile(runner.cells(name), "full")
            pages[name] = Shown(cells, run, remark="It ran under the full profile.")
        else:
            pages[name] = shown.rerun(pages[name], runner.cells(name), run)
        left_off = (
            f"\n  left off the page, {text[:400]}" for text in runner.messages.get(name, [])
        )
        return "unchanged" if kept else duration(run.seconds) + "".join(left_off)

    PROGRESS.print(f"Chapters: {len(names)}; profile: {runner.profile}; at once: {jobs}")
    # The longest chapters start first, so that the cores finish at about the same time.
    seconds = {name: run.seconds if (run := pages[name].run) else 0 for name in names}
    batch.for_each(work, sorted(names, key=lambda name: -seconds[name]), jobs)


def build(
    out: Path, *, profile: str = "quick", only: Sequence[str] = (), jobs: int | None = None
) -> tuple[Path, dict[str, Shown]]:
    """Build the book, or ``only`` some chapters, into ``out``.

    Returns the page to open, and what each chapter shows.
    """
    project, out = Project(project_root()), out.expanduser().resolve()
    if profile == "full" and project.root == BUNDLE:
        raise InputError(
            "The full profile rewrites data/results, so it needs your own copy of the book: "
            "run 'caperlib init DIR' and build there."
        )
    check_destination(out)
    online.repository()  # report a bad setting before the chapters run
    chosen = project.select(only)
    pages = {name: shown.stored(project, name) for name in project.chapters(chosen)}
    for name, page in pages.items():
        if page.run is None and edition.exists(project.root, name):
            PROGRESS.print(page.remark)
    if not chosen and not holds_whole_book(out) and any(page.run for page in pages.values()):
        with suppress(BuildError):  # if the error remains, the final rendering reports it
            PROGRESS.print(f"To read while the chapters run: {_publish(project, pages, [], out)}")

    available, names = batch.find_data(), []
    for name, page in pages.items():
        if (
            profile == "quick"
            and page.run
            and (fetch := fetch_command(page.run.data_sets, available))
        ):
            remark = f"This build did not run it again, since it lacks the data: run {fetch}."
            pages[name] = replace(page, remark=remark)
        else:
            names.append(name)
    jobs, cores = batch.share_cores(jobs, len(names))
    # The front page and the summaries read what a full run records, so they run last.
    later = [name for name in names if is_summary(name) and profile == "full"]
    first = [name for name in names if name not in later]
    _run(Runner(project, profile, available, cores), pages, first, jobs)
    if profile == "full":
        # Each chapter merges the table as it ends, but may miss rows that another is writing.
        reproduction.merge()
    if later:
        _run(Runner(project, "quick", available, cores), pages, later, jobs)
    return _publish(project, pages, chosen, out), pages
