"""An editable copy of the book, for a class."""

import posixpath
import re
import shutil
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell

from caperlib.book.build import notebooks, pages, plain, shown
from caperlib.book.build.render import Site
from caperlib.book.ledger import edition
from caperlib.book.project import PROSE, Project, pages_in
from caperlib.errors import InputError
from caperlib.resources import shipped_root

FILES = ("_config.yml", "_toc.yml", "LICENSE", "LICENSE-TEXT")
FOLDERS = ("book", "data")
SCRATCH = ".caperlib-copy-"
_LINKED_FILE = re.compile(r'(?:(?<=\]\()|(?<=href="))([\w./-]+)\.(?:ipynb|md|html)(?=[#)"])')


def _file_names(copy: Project) -> dict[str, str]:
    """Each page's notebook. Lessons get their numbers, since JupyterLab lists files by name."""
    names = {name: f"{name}.ipynb" for name in copy.on_disk()}
    for part in copy.toc().get("parts", []):
        lessons = pages_in(part) if part.get("numbered") else []
        for number, name in enumerate(lessons, start=1):
            folder, file = posixpath.split(names[name])
            names[name] = posixpath.join(folder, f"{number:02}_{file}")
    return names


def _relink(page: str, files: dict[str, str], text: str) -> str:
    """Point a page's links at the files of the copy."""
    folder = posixpath.dirname(page)

    def moved(link: re.Match[str]) -> str:
        file = files.get(posixpath.normpath(posixpath.join(folder, link[1])).lstrip("/"))
        return posixpath.relpath(file, folder or ".") if file else link[0]

    text = pages.unlink(text, page, lambda name: name not in files)
    return _LINKED_FILE.sub(moved, text)


def _next(copy: Project, name: str, files: dict[str, str]) -> str:
    """A link to the next page of the part."""
    for part in copy.parts().values():
        if "/" in name and name in part[:-1] and (after := part[part.index(name) + 1]) in files:
            link = posixpath.relpath(files[after], posixpath.dirname(name))
            return f"**Next:** [{Path(link).stem}]({link})"
    return ""


def _rewrite_prose(copy: Project, site: Site, name: str, files: dict[str, str]) -> None:
    """JupyterLab opens Markdown as raw text, so a prose page becomes a notebook to read."""
    original, kept = copy.source(name), copy.book / PROSE / f"{name}.md"
    if name in files:
        text = plain.plain_markdown(site.filled(name, original.read_text("utf-8"), link=None))
        note = f"*This copy is for reading. The site is built from `book/{PROSE}/{name}.md`.*"
        texts = [_relink(name, files, text), _next(copy, name, files), note]
        cells = [new_markdown_cell(text) for text in texts if text]
        nbformat.write(notebooks.notebook_of(cells), copy.book / files[name])
    kept.parent.mkdir(parents=True, exist_ok=True)
    original.rename(kept)


def _without_solutions(cells: list[NotebookNode]) -> list[NotebookNode]:
    return [cell for cell in cells if "solution" not in notebooks.tags(cell)]


def _students_run(cells: list[NotebookNode], run: edition.Run) -> edition.Run:
    """The stored run of a chapter without its solutions. It keeps the answers, for self-checks."""
    pairs = zip(notebooks.running(cells), run.outputs, strict=True)
    outputs = [own for cell, own in pairs if "solution" not in notebooks.tags(cell)]
    return replace(run, code=notebooks.code_digest(_without_solutions(cells)), outputs=outputs)


def _rewrite_pages(copy: Project, solutions: bool, markup: bool) -> list[str]:
    chapters = {name: shown.stored(copy, name) for name in copy.chapters(copy.on_disk())}
    prose = [name for name in copy.on_disk() if name not in chapters]
    site, files = Site(copy, chapters, []), _file_names(copy)
    for name in prose:
        if "{eval-rst}" in copy.source(name).read_text("utf-8"):  # only Sphinx can fill it
            del files[name]
    for name, page in chapters.items():
        path = copy.source(name)
        if page.run is None:
            # An outdated answer must not mark a student wrong.
            shutil.rmtree(copy.root / edition.FOLDER / name, ignore_errors=True)
        elif not solutions:
            edition.write(copy.root, name, _students_run(page.cells, page.run))
        if markup:
            notebook = nbformat.read(path, as_version=4)
            if not solutions:
                notebook.cells = _without_solutions(notebook.cells)
        else:
            notebook = plain.notebook(
                notebooks.read(path),
                name,
                site.bibliography,
                page.prose_numbers,
                solutions=solutions,
                then=_next(copy, name, files),
                links=partial(_relink, name, files),
            )
            path = path.rename(copy.book / files[name])
        nbformat.write(notebook, path)
    # The list of references goes last, when every citation has been seen.
    for name in [] if markup else sorted(prose, key=lambda name: name == "references"):
        _rewrite_prose(copy, site, name, files)
    return [name for name, page in chapters.items() if page.run is None]


def is_vacant(folder: Path) -> bool:
    """Whether a folder is new, empty, or holds only the remains of an interrupted copy."""
    if not folder.is_dir():
        return not folder.exists()
    return all(entry.name.startswith(SCRATCH) for entry in folder.iterdir())


def copy_book(folder: Path, *, solutions: bool = True, markup: bool = False) -> list[str]:
    """Copy the chapters, their tables and the book's settings into a new or empty folder.

    The chapters are made plain for Jupyter, unless ``markup``. Returns those with no stored page.
    """
    source, folder = shipped_root(), folder.expanduser().resolve()
    if not is_vacant(folder):
        raise InputError(f"{folder} already holds something. Choose a new or empty folder.")
    if any(folder.is_relative_to(source / name) for name in FOLDERS):
        raise InputError(f"{folder} lies inside the book that is to be copied. Choose another.")
    hidden = shutil.ignore_patterns(".*", "__pycache__")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for left in folder.glob(f"{SCRATCH}*"):
            shutil.rmtree(left)
        with tempfile.TemporaryDirectory(prefix=SCRATCH, dir=folder) as name:
            scratch = Path(name)
            for file in FILES:
                shutil.copyfile(source / file, scratch / file)
            for part in FOLDERS:
                shutil.copytree(source / part, scratch / part, ignore=hidden)
            not_stored = _rewrite_pages(Project(scratch), solutions, markup)
            (scratch / ".gitignore").write_text("_build/\n.ipynb_checkpoints/\n", "utf-8")
            for entry in list(scratch.iterdir()):
                entry.rename(folder / entry.name)
    except OSError as error:
        raise InputError(f"The book could not be copied to {folder}: {error}") from error
    return not_stored
