"""Checksums of the code that makes a record. They ignore comments, docstrings and layout."""

import ast
import json
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from caperlib.book.project import Project
from caperlib.errors import InputError
from caperlib.resources import PACKAGE, project_root
from caperlib.sources import digest_of, source_files

CHAPTER = "chapter"
# These folders only display results, so a change in them does not outdate a record.
_DISPLAY = ("book/", "plots/")
# These files decide outcomes and verdicts, so the records of those also depend on them.
JUDGES = ("book/ledger/claims.py", "book/ledger/reproduction.py")


def _is_inert(node: object) -> bool:
    """A docstring, or the empty text that some versions of Python leave in an f-string."""
    if isinstance(node, ast.Expr):
        return isinstance(node.value, ast.Constant)
    return isinstance(node, ast.Constant) and node.value == ""


def _tree(node: object) -> object:
    """A syntax tree as lists. Unlike ``ast.dump``, it is the same in every version of Python."""
    if isinstance(node, list):
        return [_tree(child) for child in node]
    if not isinstance(node, ast.AST):
        return node if node is None else ascii(node)
    parts: list[object] = [type(node).__name__]
    for name, value in ast.iter_fields(node):
        if isinstance(value, list) and (name == "body" or isinstance(node, ast.JoinedStr)):
            value = [child for child in value if not _is_inert(child)]
        if value is not None and value != []:
            parts.append((name, _tree(value)))
    return parts


@cache
def of_code(source: str) -> str:
    """The checksum of some Python.

    Examples
    --------
    >>> of_code("x = f(1)") == of_code("'Why.'\\nx = f( 1 )  # why")
    True
    """
    try:
        return digest_of(_tree(ast.parse(source)))[:8]
    except SyntaxError:  # such as a notebook's magic command
        return digest_of(source)[:8]


def cells_of(chapter: str) -> list[dict]:
    """A chapter's cells, each with its ``source`` as one text; none if it cannot be read."""
    try:
        cells = json.loads(Project(project_root()).source(chapter).read_bytes())["cells"]
    except (InputError, OSError, ValueError, KeyError):
        return []
    return [cell | {"source": "".join(cell["source"])} for cell in cells]


def of_chapter(chapter: str) -> str:
    """The checksum of a chapter's code. No result depends on the exercises' solutions."""
    sources = [
        cell["source"]
        for cell in cells_of(chapter)
        if cell["cell_type"] == "code"
        and "solution" not in cell["metadata"].get("tags", [])
        and not cell["metadata"].get("caperlib", {}).get("added")
    ]
    return of_code("\n".join(sources))


def of_module(name: str) -> str:
    """The checksum of a file of the library, by its path in the package; empty if it is gone."""
    path = PACKAGE / name
    return of_code(path.read_text(encoding="utf-8")) if path.is_file() else ""


def of_everything(chapter: str) -> dict[str, str]:
    """The checksums of a chapter and of every file of the library."""
    names = sorted(path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))
    return {CHAPTER: of_chapter(chapter)} | {name: of_module(name) for name in names}


def loaded_files() -> set[Path]:
    """The library's files that this process has loaded."""
    loaded = [module for name, module in list(sys.modules.items()) if name.startswith("caperlib")]
    paths = {Path(file).resolve() for module in loaded if (file := module.__file__)}
    return {path for path in paths if path.is_relative_to(PACKAGE)}


def modules_in_use() -> set[str]:
    """The library's files that compute, and that this process has loaded or may load.

    Files that a loaded module can import count, since a worker may load them in our place.
    """
    own = [path for path in loaded_files() if not path.is_relative_to(PACKAGE / "book")]
    names = {file.relative_to(PACKAGE).as_posix() for path in own for file in source_files(path)}
    return {name for name in names if not name.startswith(_DISPLAY)}


def changed(chapter: str, then: Mapping[str, str]) -> list[str]:
    """The parts of the code that have changed since a record kept the checksums ``then``."""
    return [
        name
        for name, checksum in then.items()
        if checksum != (of_chapter(chapter) if name == CHAPTER else of_module(name))
    ]
