"""``caperlib read``, ``book``, ``init``, ``lab`` and ``key``."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from caperlib.errors import InputError


class Profile(StrEnum):
    quick = "quick"
    full = "full"


Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write the site to.")]
Jobs = Annotated[
    int | None, typer.Option(min=1, help="Chapters to run at once. Default: up to four.")
]
More = Annotated[list[str] | None, typer.Argument(hidden=True, metavar="CHAPTER")]
SITE = Path("_build/html")


@contextmanager
def _status_1_on_failure() -> Iterator[None]:
    from caperlib.book.project import BuildError

    try:
        yield
    except BuildError as error:
        typer.echo(str(error), err=True)
        raise typer.Exit(1) from None


def _chosen(only: list[str] | None, more: list[str] | None) -> list[str]:
    if more and not only:
        raise InputError(f"To choose chapters, write --only {' '.join(more)}.")
    return [*(only or []), *(more or [])]


def read(out: Out = SITE) -> None:
    """Render the whole book from its stored run. This needs no data and runs no chapter."""
    from caperlib.book.build import commands

    with _status_1_on_failure():
        page = commands.read(out)
    typer.echo(f"Open {page}")


def book(
    more: More = None,
    profile: Annotated[
        Profile, typer.Option(help="'full' runs at the published size and rewrites data/results.")
    ] = Profile.quick,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CHAPTER ...", help="Build only these chapters (pyrenees/counts) or parts."
        ),
    ] = None,
    out: Out = SITE,
    jobs: Jobs = None,
    check: Annotated[
        bool, typer.Option("--check", help="End with status 1 unless every chapter is confirmed.")
    ] = False,
) -> None:
    """Run the chapters that changed, check their stored numbers, and render the book."""
    chosen = _chosen(only, more)
    if check and profile == Profile.full:
        raise InputError("--check compares with the stored run, so it needs the quick profile.")
    from caperlib.book.build import commands, shown

    with _status_1_on_failure():
        page, chapters = commands.build(out, profile=profile.value, only=chosen, jobs=jobs)
    typer.echo(f"Open {page}")
    if profile == Profile.full:
        typer.echo(
            "To show the new records in the stored edition, run 'caperlib book && caperlib key'."
        )
        return
    typer.echo(shown.report(chapters))
    if check and (failed := [n for n, own in chapters.items() if not own.is_confirmed]):
        typer.echo(f"The check failed for: {', '.join(failed)}.", err=True)
        raise typer.Exit(1)


def _copy(folder: Path, solutions: bool, markup: bool = False) -> None:
    from caperlib.book.classroom.copying import copy_book

    if (not_stored := copy_book(folder, solutions=solutions, markup=markup)) and not markup:
        typer.echo(
            f"The book has no current stored page for {len(not_stored)} of its chapters, such as "
            f"{not_stored[0]}. They check no answers, and their prose lacks its numbers. "
            "To mend that, run 'caperlib key' in the original, and copy again.",
            err=True,
        )


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    solutions: Annotated[bool, typer.Option(help="Keep the solutions to the exercises.")] = True,
    markup: Annotated[
        bool, typer.Option(help="Keep the markup for numbers and citations, to write chapters.")
    ] = False,
) -> None:
    """Make an editable copy of the chapters, for a class."""
    _copy(folder, solutions, markup)
    typer.echo(f"The chapters are in {folder / 'book'}. Run 'caperlib book' in {folder} to build.")
    typer.echo(f"To work through them, run 'caperlib lab {folder}'.")


def lab(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A copy of the book, or a new folder for one.")
    ],
    options: Annotated[
        list[str] | None, typer.Argument(metavar="[-- OPTION ...]", help="Passed to JupyterLab.")
    ] = None,
) -> None:
    """Open the course in JupyterLab. A new folder first gets a copy without solutions."""
    from caperlib.book.classroom.copying import is_vacant
    from caperlib.book.classroom.lab import open_lab, require_jupyterlab

    require_jupyterlab()
    folder = folder.expanduser()
    if is_vacant(folder):
        _copy(folder, solutions=False)
    open_lab(folder, options or [])


def key(
    executed: Annotated[
        Path | None,
        typer.Option("--from", metavar="DIR", help="Another folder of executed chapters to use."),
    ] = None,
    more: More = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="CHAPTER ...", help="Store these chapters or parts, changed or not."),
    ] = None,
    jobs: Jobs = None,
) -> None:
    """Refresh the stored pages that need it.

    These are the pages that are missing, outdated or damaged, that an earlier version of caperlib
    made, or whose numbers moved in the last build.
    """
    chosen = _chosen(only, more)
    from caperlib.book.build.storing import store
    from caperlib.book.project import Project
    from caperlib.resources import project_root

    with _status_1_on_failure():
        store(Project(project_root()), chosen, executed, jobs)
