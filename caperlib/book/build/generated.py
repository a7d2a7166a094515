"""The parts of prose pages that the build writes, each at a ``<!-- generated: name -->`` mark."""

import posixpath
import re
from collections.abc import Sequence
from importlib.metadata import version

import pandas as pd

from caperlib.book.build.pages import PAGE_LINK
from caperlib.book.build.shown import Shown
from caperlib.book.kit import tables
from caperlib.book.kit.display import table_html
from caperlib.book.ledger import records, reproduction, scores
from caperlib.book.project import Project
from caperlib.data import datasets
from caperlib.families import FAMILIES

MARK = re.compile(r"<!-- generated: ([\w-]+) -->")


def errata(project: Project, pages: list[str]) -> str:
    """The ``_errata.md`` fragments of the parts that hold ``pages``, in reading order."""
    fragments = []
    for part in dict.fromkeys(posixpath.dirname(page) for page in pages):
        if (path := project.book / part / "_errata.md").is_file():
            moved = rf"[\1]({part}/\2.\3\4)"
            fragments.append(PAGE_LINK.sub(moved, path.read_text(encoding="utf-8")))
    return "\n\n".join(fragments)


def markdown_table(headings: list[str], rows: list[list[object]]) -> str:
    """A table whose cells are Markdown."""
    lines: list[Sequence[object]] = [headings, ["---"] * len(headings), *rows]
    cells = ([str(cell).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def _link(project: Project, page: str) -> str:
    return f"[]({page}{project.source(page).suffix})"


def claims(project: Project, page: str) -> str:
    """Each paper's main claims."""
    by_part = scores.claims_by_part(project).items()
    return "\n\n".join(
        f"### {caption}\n\n{tables.claims_html(made, page)}" for caption, made in by_part
    )


def _tallies(groups: dict[str, pd.DataFrame], heading: str, caption: str) -> str:
    counts = pd.DataFrame({name: reproduction.tally(own) for name, own in groups.items()}).T
    return table_html(counts.rename(columns=str.capitalize).rename_axis(heading), caption)


def reproduction_tables(project: Project) -> str:
    """The outcomes counted by part and by evidence, then every chapter's recorded rows."""
    rows = scores.rows_in(project)
    parts = {name: rows[rows["chapter"].isin(pages)] for name, pages in project.parts().items()}
    parts = {name: own for name, own in parts.items() if len(own)}
    kinds = {kind: rows[rows["evidence"] == kind] for kind in (*reproduction.EVIDENCE, "")}
    kinds = {kind or "not stated": own for kind, own in kinds.items() if len(own)}
    sections = [
        scores.counts_text(rows),
        _tallies(parts | {"All": rows}, "Part", "Printed numbers, by study."),
        _tallies(kinds | {"All": rows}, "Evidence", "The same numbers, by evidence."),
    ]
    for caption in parts:
        sections.append(f"## {caption}")
        for chapter in project.parts()[caption]:
            if len(own := rows[rows["chapter"] == chapter]):
                about = records.read_provenance(reproduction.record_name(chapter))
                names = ", ".join(f"`{name}`" for name in about.reused)
                note = f" Its last full run read {names} from earlier records." if names else ""
                code = tables.code_sentence([about.code_status()[0]], "these rows")
                sections.append(f"From {_link(project, chapter)}.{note} {code}")
                marks = [tables.RECORDED if recorded else "" for recorded in own["recorded"]]
                own = own.assign(outcome=own["outcome"] + marks)
                sections.append(tables.rows_html(own, {"Computed": own["computed"]}))
    return "\n\n".join(sections)


def data_sets() -> str:
    """Each public data set, with its credit, licence, addresses and checksums."""
    entries = []
    for name in datasets.names():
        sources = datasets.sources(name)
        files = ", ".join(f"[{s.file}]({s.url}) (SHA-256 `{s.sha256[:12]}`)" for s in sources)
        entries.append(f"`{name}`\n: {sources[0].credit}. Licence: {sources[0].licence}. {files}.")
    return "\n\n".join(entries)


def run_times(project: Project, pages: dict[str, Shown]) -> str:
    """Which run each chapter shows, how long it took, and how many stored numbers it confirmed."""
    rows: list[list[object]] = []
    for name, page in pages.items():
        seconds = records.duration(page.run.seconds) if page.run else "–"
        confirmed = f"{page.comparison.confirmed:,}" if page.comparison else "–"
        rows.append([_link(project, name), page.source, seconds, confirmed])
    total = records.duration(sum(page.run.seconds for page in pages.values() if page.run))
    rows.append(["**Sum**", "", f"**{total}**", ""])
    width = 4 if any(page.comparison for page in pages.values()) else 3
    headings = ["Chapter", "Shows", "Processor time", "Numbers confirmed"][:width]
    return markdown_table(headings, [row[:width] for row in rows])


def recorded_runs(project: Project) -> str:
    """The provenance of every recorded table except the reproduction rows, by chapter."""
    made = {name: records.read_provenance(name) for name in records.names() if "/" not in name}
    sections = []
    for chapter in project.pages():
        rows = [
            [
                records.title(name),
                about.size,
                str(about.seed),
                records.duration(about.seconds),
                about.code_status()[0],
            ]
            for name, about in made.items()
            if about.chapter == chapter
        ]
        if rows:
            table = pd.DataFrame(rows, columns=["Table", "Size", "Seed", "Run time", "Its code"])
            sections += [f"From {_link(project, chapter)}:", table_html(table)]
    return "\n\n".join(sections)


def families(kind: str) -> str:
    """The API of every registered family's model, or of its distribution."""
    if kind == "models":
        entries = [f"caperlib.{name}\n   :members: simulate" for name in FAMILIES]
    else:
        offered = [name for name, family in FAMILIES.items() if family.has_distribution]
        entries = [f"caperlib.distributions.{name}(name, ...)" for name in offered]
    return "```{eval-rst}\n" + "\n\n".join(f".. autoclass:: {x}" for x in entries) + "\n```"


def versions(pages: dict[str, Shown]) -> str:
    """The software that ran the chapters, and that rendered them."""
    runs = [page.run for page in pages.values() if page.run]
    found = {
        name: ", ".join(sorted({run.versions[name] for run in runs if name in run.versions}))
        for name in records.versions()
    }
    found["jupyter-book"] = version("jupyter-book")
    return markdown_table(["Software", "Version"], [list(pair) for pair in found.items()])
