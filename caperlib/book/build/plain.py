"""A chapter as a notebook for plain JupyterLab or Colab, which cannot show MyST markup.

What is changed or added is noted in the cells' metadata, so that ``notebooks.read`` can undo it.
"""

import ast
import copy
import itertools
import re
import textwrap
from collections.abc import Callable, Iterator

from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell

from caperlib.book.build import notebooks, online
from caperlib.book.build.citations import Bibliography
from caperlib.book.build.notebooks import EVAL, PLAIN_FORMAT, UNKNOWN, tags

_DIRECTIVE = re.compile(r"^(:{3,}|`{3,})\{([\w-]+)\} *(.*)\n((?:.*\n)*?)\1 *$", re.M)
_FENCE = re.compile(r":{3,}|`{3,}")
_FOLDED = {"solution", "hide-input", "remove-input"}
_FOLD = "<details><summary>{}</summary>\n\n", "\n\n</details>"


def _without_directive(box: re.Match[str]) -> str:
    kind, title = box[2], box[3]
    body = re.sub(r"\A(:[\w-]+:.*\n)+", "", box[4]).strip("\n")
    if kind == "math":
        return f"$$\n{body}\n$$"
    if kind in ("code", "code-block"):
        return f"```{title}\n{body}\n```"
    if kind == "glossary":
        entries = re.findall(r"^(\S.*)\n((?:(?: +.*)?\n)*)", f"{body}\n", re.M)
        entries.sort(key=lambda entry: entry[0].casefold())
        return "\n\n".join(f"**{term}**: {' '.join(text.split())}" for term, text in entries)
    body = _DIRECTIVE.sub(_without_directive, body)
    if kind in ("grid", "tab-set"):
        return body
    if kind == "dropdown":
        return _FOLD[0].format(title or "More") + body + _FOLD[1]
    lines = [f"**{title or kind.capitalize()}**", "", *body.splitlines()]
    return "\n".join(f"> {line}".rstrip() for line in lines)


def plain_markdown(text: str) -> str:
    """Replace the MyST markup that Jupyter would show as raw text, except numbers and citations.

    Examples
    --------
    >>> plain_markdown("A {term}`lek`; see {numref}`fig-leks`. {numref}`fig-map` is a map.")
    'A lek; see the figure. The figure is a map.'
    """
    text = re.sub(r"(\A|\n\n|[.?!]\s)\{numref\}`[^`]+`", r"\1The figure", text)
    text = re.sub(r"\{numref\}`[^`]+`", "the figure", text)
    text = re.sub(r"\{eq\}`[^`]+`", "the equation", text)
    text = re.sub(r"\{math\}`([^`]+)`", r"$\1$", text)
    text = re.sub(r"\{(?:term|ref|doc)\}`([^`<]+?)\s*(?:<[^`]*>)?`", r"\1", text)
    text = re.sub(r"\{(?:class|func|meth|mod)\}`~?", "`", text)
    text = re.sub(r"^\([\w-]+\)=(\n|\Z)", "", text, flags=re.M)
    text = re.sub(r"\$\$ *\([\w-]+\)$", "$$", text, flags=re.M)
    text = re.sub(r"\[\]\((([\w./-]*/)?([\w-]+)\.(ipynb|md))\)", r"[\3](\1)", text)
    return _DIRECTIVE.sub(_without_directive, text)


def _paragraphs(text: str) -> Iterator[str]:
    """Split at blank lines, but never inside a fence."""
    lines: list[str] = []
    fence = ""
    for line in text.split("\n"):
        if mark := _FENCE.match(line):
            fence = "" if line.strip() == fence else fence or mark[0]
        if line or fence:
            lines.append(line)
        else:
            yield "\n".join(lines)
            lines = []
    yield "\n".join(lines)


def _note(cell: NotebookNode, **facts: object) -> NotebookNode:
    cell.metadata.setdefault("caperlib", {"format": PLAIN_FORMAT}).update(facts)
    return cell


def _added(cell: NotebookNode) -> NotebookNode:
    return _note(cell, added=True)


def _convert(cell: NotebookNode, numbers: Iterator[str], as_plain: Callable[[str], str]) -> None:
    """Make a Markdown cell plain, and note each changed paragraph beside its original."""
    written = list(_paragraphs(cell.source))
    shown = [as_plain(notebooks.with_numbers(text, numbers)) for text in written]
    shown = [new or (old and "<!-- -->") for new, old in zip(shown, written, strict=True)]
    pairs = [[new, old] for new, old in zip(shown, written, strict=True) if new != old]
    cell.source = "\n\n".join(shown)
    if "solution" in tags(cell):
        opening, closing = _FOLD[0].format("Show the explanation"), _FOLD[1]
        cell.source = opening + cell.source + closing
        pairs = [[opening, ""], *pairs, [closing, ""]]
    if pairs:
        _note(cell, markup=pairs)


def _self_checks(solution: str) -> Iterator[str]:
    """A student's check for each ``chapter.answer`` in the code of a solution."""
    for call in ast.walk(ast.parse(solution)):
        if isinstance(call, ast.Call) and ast.unparse(call.func) == "chapter.answer":
            named = {keyword.arg: keyword.value for keyword in call.keywords}
            what = getattr(named.get("what"), "value", "your number")
            request = textwrap.fill(f"Replace None by {what}.", 80)
            check = f"chapter.check({ast.unparse(call.args[0])}, my_answer)"
            yield f"{textwrap.indent(request, '# ')}\nmy_answer = None\n{check}"


def _room_to_answer(asked: list[NotebookNode], solution: list[NotebookNode]) -> list[NotebookNode]:
    questions = "\n".join(cell.source for cell in asked if cell.cell_type == "markdown")
    exercises = re.findall(r"^\*\*Exercise (\d+)", questions, re.M)
    if not exercises:
        return [new_markdown_cell("*Your answers: double-click here to write them.*")]
    cells = [new_code_cell(f"# Exercise {exercises[-1]}: your work\n")]
    for cell in solution:
        if cell.cell_type == "code" and "chapter.answer(" in cell.source:
            cells += map(new_code_cell, _self_checks(cell.source))
    return cells


def _with_exercises(cells: list[NotebookNode], solutions: bool) -> list[NotebookNode]:
    result: list[NotebookNode] = []
    asked: list[NotebookNode] = []
    for is_solution, group in itertools.groupby(cells, lambda cell: "solution" in tags(cell)):
        run = list(group)
        if not is_solution:
            result += (asked := run)
            continue
        result += map(_added, _room_to_answer(asked, run))
        if solutions:
            result += [_added(new_markdown_cell("**Solution**")), *run]
    return result


def _without_fallbacks(cells: list[NotebookNode]) -> list[NotebookNode]:
    """Move each ``without-`` cell into the metadata of the cell before, so Jupyter skips it."""
    kept: list[NotebookNode] = []
    for cell in cells:
        if kept and any(tag.startswith("without-") for tag in tags(cell)):
            _note(kept[-1], then=[*kept[-1].metadata.get("caperlib", {}).get("then", []), cell])
        else:
            kept.append(cell)
    return kept


def _introduction(cells: list[NotebookNode], numbers: dict[int, list[str]], installs: bool) -> str:
    text = (
        "Run the cells from the top, with Shift+Enter. A cell that shows one grey line is folded: "
        "run it too. This notebook needs the caperlib package"
    )
    text += (
        ", which the next cell installs."
        if installs
        else ". To install it, get a copy of the book's repository, and in that folder run "
        '`python -m pip install ".[lab]"`.'
    )
    if numbers:
        text += " The numbers in its prose come from the book's own run, and do not follow yours."
    elif any(EVAL.search(cell.source) for cell in cells if cell.cell_type == "markdown"):
        text += f" Numbers shown as {UNKNOWN} are filled in on the chapter's page in the book."
    if needed := " ".join(notebooks.needed_data(cells)):
        text += f" To work offline, first run `caperlib data fetch {needed}`."
    return f"*{text}*"


def notebook(
    cells: list[NotebookNode],
    page: str,
    bibliography: Bibliography,
    numbers: dict[int, list[str]],
    *,
    solutions: bool = True,
    then: str = "",
    links: Callable[[str], str] = str,
) -> NotebookNode:
    """The plain notebook. ``numbers`` holds each cell's computed values, by its position.

    ``then`` is prose for a last cell, and ``links`` rewrites the links in a text.
    """
    cited: set[str] = set()

    def as_plain(text: str) -> str:
        return links(plain_markdown(bibliography.resolve(text, page, None, cited)))

    repository = online.repository()
    first = [new_markdown_cell(_introduction(cells, numbers, installs=repository is not None))]
    first += [new_code_cell(repository.install_cell())] if repository else []
    cells = _without_fallbacks(_with_exercises(copy.deepcopy(cells), solutions))
    for cell in cells:
        position = cell.metadata.pop("position", None)
        if cell.cell_type == "code" and _FOLDED.intersection(tags(cell)):
            cell.metadata.update(jupyter={"source_hidden": True}, cellView="form")  # and for Colab
        if cell.cell_type == "markdown" and position:
            _convert(cell, iter(numbers.get(position, [])), as_plain)
    title = 1 if cells and cells[0].cell_type == "markdown" else 0
    cells[title:title] = map(_added, first)
    if cited:
        cells.append(_added(new_markdown_cell(f"## References\n\n{bibliography.listing(cited)}")))
    return notebooks.notebook_of(cells + ([_added(new_markdown_cell(then))] if then else []))
