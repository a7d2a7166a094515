"""Rewrite the files that summarise the chapters' records: ``python -m caperlib.book.refresh``."""

import re
from html import escape

from caperlib.book.build.generated import markdown_table
from caperlib.book.ledger import claims, reproduction, scores
from caperlib.book.project import Project
from caperlib.errors import InputError
from caperlib.files import write_bytes
from caperlib.resources import BUNDLE, project_root

START = "<!-- Written by: python -m caperlib.book.refresh -->"
END = "<!-- End of what it writes. -->"
# The README shows one claim of each study: the one listed here, or else the study's first.
MAIN_CLAIMS = (
    "pyrenees.trend",
    "montana.decline",
    "nesquive.bonelli.decline",
    "ants.imperfect",
    "swiss.total",
)
_BLOCK = re.compile(f"{re.escape(START)}.*?{re.escape(END)}", re.S)


def _as_text(text: str) -> str:
    return re.sub(r"[*_`\[\\$]", r"\\\g<0>", escape(text, quote=False))


def _cell(own: list[claims.Claim], supported: bool) -> str:
    """A verdict that links to its section, then its number and its kind of evidence."""
    for one in own:
        if (one.question == claims.SUPPORTED) == supported:
            title = claims.heading(one.chapter, one.section)
            link = f"book/{one.chapter}.ipynb{'#' if title else ''}{claims.slug(title)}"
            evidence = "" if one.evidence == reproduction.NONE else one.evidence
            seed = "depends on the seed" if one.unstable else ""
            details = filter(None, [_as_text(one.number), claims.evidence_text(evidence), seed])
            verdict = claims.answer(one.question, one.verdict).capitalize()
            return f"[**{verdict}**]({link}) {'; '.join(details)}".strip()
    return "–"


def readme_block(project: Project) -> str:
    """A table of each study's main claim, with its two verdicts."""
    rows: list[list[object]] = []
    for caption, made in scores.claims_by_part(project).items():
        main = made[made["id"].isin(MAIN_CLAIMS)]
        statement, own = claims.paired(main if len(main) else made)[0]
        finding = f"**{caption}.** {_as_text(statement)}"
        rows.append([finding, _cell(own, supported=False), _cell(own, supported=True)])
    table = markdown_table(["Main finding", "Reproduces", "Supported"], rows)
    return "\n\n".join([START, table, END])


def refresh(project: Project) -> None:
    """Merge ``reproduction.csv``, and rewrite the README between its marks, if it has them."""
    if project.root == BUNDLE:
        raise InputError("The installed copy of the book is not rewritten. Run this in a clone.")
    reproduction.merge()
    readme = project.root / "README.md"
    if readme.is_file():
        before = readme.read_text(encoding="utf-8")
        if (after := _BLOCK.sub(lambda _: readme_block(project), before)) != before:
            write_bytes(readme, after.encode(), overwrite=True)


def main() -> None:
    """Refresh the copy of the book that holds the working directory."""
    try:
        refresh(Project(project_root()))
    except InputError as error:
        raise SystemExit(str(error)) from None
