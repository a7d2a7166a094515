"""Turn an executed chapter into the notebook that is rendered."""

import copy
import hashlib
import itertools
import json
import posixpath
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_output

from caperlib.book.build.citations import Bibliography
from caperlib.book.build.notebooks import notebook_of, tags
from caperlib.book.kit import tables
from caperlib.book.ledger import claims, edition
from caperlib.book.ledger.numbers import HELD_VALUE, build_notes

PAGE_LINK = re.compile(r"\[([^\[\]]*)\]\(([\w./-]+)\.(ipynb|md)(#[^)\s]*)?\)")
_HTML_LINK = re.compile(r'<a href="([\w./-]+)\.ipynb(#[^"]*)?">([^<]*)</a>')


def unlink(text: str, page: str, is_left_out: Callable[[str], bool], markdown: bool = True) -> str:
    """Reduce links to pages that the build leaves out to their text.

    Sphinx does not rewrite raw HTML, so an HTML link to a notebook is pointed at its page here.
    """

    def target(path: str) -> str:
        return posixpath.normpath(posixpath.join(posixpath.dirname(page), path)).lstrip("/")

    def in_markdown(link: re.Match[str]) -> str:
        return (link[1] or target(link[2])) if is_left_out(target(link[2])) else link[0]

    def in_html(link: re.Match[str]) -> str:
        path, anchor, words = link.groups("")
        return words if is_left_out(target(path)) else f'<a href="{path}.html{anchor}">{words}</a>'

    return _HTML_LINK.sub(in_html, PAGE_LINK.sub(in_markdown, text) if markdown else text)


def _figure(output: NotebookNode, folder: Path) -> str:
    """Write a figure's file to ``folder``, and return the directive that numbers and shows it."""
    figure, png = build_notes(output)["figure"], edition.picture(output)
    stem = f"figure-{hashlib.sha256(png).hexdigest()[:16]}"
    (folder / f"{stem}.png").write_bytes(png)
    return (
        f"````{{figure}} {stem}.png\n:name: {figure['name'] or stem}\n:width: {figure['width']}px\n"
        f":alt: >-\n:  {' '.join(figure['alt'].split())}\n\n"
        f"{' '.join(figure['caption'].split())}\n````"
    )


def _sliders(specification: str, page: str) -> str:
    """The HTML that follows a still figure, and replaces it by a chart with sliders."""
    data = json.dumps(json.loads(specification), separators=(",", ":")).replace("<", r"\u003c")
    folder = "../" * page.count("/") + "_static/charts"
    scripts = (f'<script defer src="{folder}/{name}.js"></script>' for name in ("vega", "sliders"))
    chart = f'<div class="sliders"><script type="application/json">{data}</script></div>'
    return chart + "".join(scripts)


def _html(html: str) -> NotebookNode:
    return new_output("display_data", {"text/html": html})


def _page_outputs(outputs: list[NotebookNode], page: str, folder: Path) -> Iterator[NotebookNode]:
    """A cell's outputs as the page shows them.

    Neighbouring boxes about recorded tables become one box. Recorded verdicts are read now, and
    not taken from the run, so that all pages give the same verdicts.
    """
    for is_box, group in itertools.groupby(outputs, lambda own: "recorded" in build_notes(own)):
        if is_box:
            yield _html(tables.recorded_html([build_notes(box)["recorded"] for box in group]))
            continue
        for output in group:
            notes = build_notes(output)
            if of := notes.get("verdicts"):
                made = (
                    claims.of_part(of["part"]) if "part" in of else claims.touched_by(of["chapter"])
                )
                yield _html(tables.claims_html(made, page))
            elif "figure" in notes:
                yield new_output("display_data", {"text/markdown": _figure(output, folder)})
            else:
                yield output
            if "sliders" in notes:
                yield _html(_sliders(notes["sliders"], page))


def _result_first(cell: NotebookNode) -> list[NotebookNode]:
    """Put folded code under its figure or table, which would otherwise seem part of the fold."""
    if "hide-input" not in tags(cell) or not cell.get("outputs"):
        return [cell]
    result = copy.deepcopy(cell)
    result.metadata["tags"] = ["remove-input" if t == "hide-input" else t for t in tags(cell)]
    cell.outputs = []
    return [result, cell]


def _folded_solutions(cells: list[NotebookNode]) -> list[NotebookNode]:
    opening = '<details class="solution"><summary>Solution</summary>'
    result = []
    for is_solution, run in itertools.groupby(cells, lambda cell: "solution" in tags(cell)):
        if is_solution:
            result += [new_markdown_cell(opening), *run, new_markdown_cell("</details>")]
        else:
            result += run
    return [cell for cell in result if cell.source.strip()]


def page_notebook(
    cells: list[NotebookNode],
    page: str,
    bibliography: Bibliography,
    folder: Path,
    is_left_out: Callable[[str], bool],
) -> NotebookNode:
    """The notebook that Jupyter Book renders. This changes ``cells``, and writes their figures."""
    cited: set[str] = set()

    def prose(text: str) -> str:
        return unlink(bibliography.resolve(text, page, "#references", cited), page, is_left_out)

    for cell in cells:
        if cell.cell_type == "markdown":
            cell.source = prose(cell.source)
        elif cell.cell_type == "code":
            cell.outputs = list(_page_outputs(cell.outputs, page, folder))
            for data in (output.get("data", {}) for output in cell.outputs):
                if "text/markdown" in data:
                    data["text/markdown"] = prose(data["text/markdown"])
                if "text/html" in data:
                    html = HELD_VALUE.sub("", data["text/html"])
                    data["text/html"] = unlink(html, page, is_left_out, markdown=False)
    cells = [part for cell in cells for part in _result_first(cell)]
    if cited:
        cells.append(new_markdown_cell(f"## References\n\n{bibliography.listing(cited)}"))
    return notebook_of(_folded_solutions(cells))
