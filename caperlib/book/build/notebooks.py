"""Read a chapter, reduce it to the code that must run, and put the results back."""

import copy
import json
import re
from collections.abc import Iterator
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from caperlib.book.kit.display import missing_text, notice_html
from caperlib.book.ledger.numbers import Output, build_notes
from caperlib.errors import InputError
from caperlib.sources import digest_of

EVAL = re.compile(r"\{eval\}`([^`]+)`")
UNKNOWN = "…"  # shown in place of a number when the chapter has not run
PLAIN_FORMAT = 1  # the version of the metadata that ``plain`` writes into a class copy's cells
_HEADING = re.compile(r"^#{1,4} .+$", re.M)
METADATA = {
    "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3", "file_extension": ".py"},
}


def tags(cell: NotebookNode) -> list[str]:
    """A cell's tags."""
    return cell.metadata.get("tags", [])


def notebook_of(cells: list[NotebookNode]) -> NotebookNode:
    """A Python notebook of these cells, with ids that do not change from build to build."""
    cells = copy.deepcopy(cells)
    for position, cell in enumerate(cells):
        cell["id"] = f"cell-{position}"
    return new_notebook(cells=cells, metadata=nbformat.from_dict(METADATA))


def _as_written(cell: NotebookNode, path: Path) -> list[NotebookNode]:
    """Undo what ``plain`` did to a cell. A paragraph that was edited since stays as it is."""
    notes = cell.metadata.get("caperlib", {})
    if (found := notes.get("format", PLAIN_FORMAT)) != PLAIN_FORMAT:
        raise InputError(f"{path} has format {found}; this caperlib reads format {PLAIN_FORMAT}.")
    done, rest = "", cell.source
    for shown, written in notes.get("markup", []):
        if shown in rest:
            before, _, rest = rest.partition(shown)
            done += before + written
    cell.source = done + rest
    return ([] if notes.get("added") else [cell]) + notes.get("then", [])


def read(path: Path) -> list[NotebookNode]:
    """A chapter's cells as they were written, without outputs. Each has its position noted."""
    try:
        stored = nbformat.read(path, as_version=4).cells
    except (ValueError, AttributeError, nbformat.ValidationError) as error:
        raise InputError(f"{path} is not a readable notebook: {error}") from error
    cells = []
    for position, entry in enumerate(stored, start=1):
        for cell in _as_written(entry, path):
            cell.metadata = nbformat.from_dict({"tags": tags(cell), "position": position})
            if cell.cell_type == "code":
                cell.outputs, cell.execution_count = [], None
            cells.append(cell)
    return cells


def _datasets(cell: NotebookNode, prefix: str) -> list[str]:
    return [tag.removeprefix(prefix) for tag in tags(cell) if tag.startswith(prefix)]


def needed_data(cells: list[NotebookNode]) -> list[str]:
    """The data sets that the cells' ``needs-`` tags name."""
    return sorted({name for cell in cells for name in _datasets(cell, "needs-")})


def for_available_data(cells: list[NotebookNode], available: dict[str, bool]) -> list[NotebookNode]:
    """Apply the ``needs-`` and ``without-`` tags, with one notice per section and data set."""
    kept: list[NotebookNode] = []
    announced: set[str] = set()
    for cell in cells:
        needed, unwanted = _datasets(cell, "needs-"), _datasets(cell, "without-")
        if unknown := [name for name in needed + unwanted if name not in available]:
            position = cell.metadata.position
            raise InputError(f"A tag of cell {position} names '{unknown[0]}', not a data set.")
        missing = [name for name in needed if not available[name]]
        if not missing and not any(available[name] for name in unwanted):
            kept.append(cell)
            if cell.cell_type == "markdown" and re.search(r"^## ", cell.source, re.M):
                announced.clear()
        elif missing and cell.cell_type == "markdown" and _HEADING.search(cell.source):
            # Headings stay, since other pages link to them.
            kept.append(new_markdown_cell("\n\n".join(_HEADING.findall(cell.source))))
            announced.clear()
        for name in missing:
            if name not in announced:
                notice = notice_html("Left out: needs a download", missing_text(name), "warning")
                kept.append(new_markdown_cell(notice))
                announced.add(name)
    return kept


def _expressions(cell: NotebookNode) -> list[str]:
    return [" ".join(text.split("\n")) for text in EVAL.findall(cell.source)]


def running(cells: list[NotebookNode]) -> list[NotebookNode]:
    """The cells that run: code, and paragraphs that have ``{eval}`` numbers."""
    return [cell for cell in cells if cell.cell_type == "code" or EVAL.search(cell.source)]


def with_all_data(cells: list[NotebookNode]) -> list[NotebookNode]:
    """The cells that are used when all the data sets are available."""
    return [cell for cell in cells if not _datasets(cell, "without-")]


def with_profile(cells: list[NotebookNode], profile: str) -> list[NotebookNode]:
    """The cells, with the profile that they ran under written into their parameters."""
    cells = copy.deepcopy(cells)
    for cell in (cell for cell in cells if "parameters" in tags(cell)):
        cell.source = re.sub(
            r"(?m)^profile = .(quick|full).", f'profile = "{profile}"', cell.source
        )
    return cells


def code_digest(cells: list[NotebookNode]) -> str:
    """A checksum of what the cells compute. It ignores the prose."""
    code = [
        (cell.source, "parameters" in tags(cell))
        if cell.cell_type == "code"
        else _expressions(cell)
        for cell in running(cells)
    ]
    return digest_of(json.dumps(code))


def probe_call(function: str, *arguments: str) -> str:
    """Code that calls a function of ``probe`` in a kernel, without defining any name there."""
    module = "__import__('caperlib.book.build.probe').book.build.probe"
    return f"{module}.{function}({', '.join(arguments)})"


def runnable(cells: list[NotebookNode]) -> list[NotebookNode]:
    """The code cells, and in place of each paragraph the code for its ``{eval}`` numbers."""
    code = []
    for cell in running(cells):
        source = cell.source
        if cell.cell_type != "code":
            source = probe_call("show_prose", "globals()", *map(repr, _expressions(cell)))
        code.append(new_code_cell(source, metadata=copy.deepcopy(cell.metadata)))
    return code


def _prose(outputs: list[Output]) -> list[str]:
    return [entry["text"] for output in outputs for entry in build_notes(output).get("prose", [])]


def prose_numbers(cells: list[NotebookNode], outputs: list[list[Output]]) -> dict[int, list[str]]:
    """The values of each Markdown cell's ``{eval}`` expressions, by the cell's position."""
    pairs = zip(running(cells), outputs, strict=True)
    return {cell.metadata.position: _prose(own) for cell, own in pairs if cell.cell_type != "code"}


def with_numbers(text: str, numbers: Iterator[str]) -> str:
    """Replace each ``{eval}`` expression by the next of ``numbers``."""
    return EVAL.sub(lambda _: next(numbers, UNKNOWN), text)


def with_results(cells: list[NotebookNode], outputs: list[list[Output]]) -> list[NotebookNode]:
    """A copy of ``cells`` with the results of a run. ``outputs`` is empty if there was no run."""
    filled = copy.deepcopy(cells)
    ran = running(filled)
    for cell, own in zip(ran, outputs or [[] for _ in ran], strict=True):
        if cell.cell_type == "code":
            cell.outputs = nbformat.from_dict(copy.deepcopy(own))
        else:
            cell.source = with_numbers(cell.source, iter(_prose(own)))
    return filled
