"""The shipped book keeps its own conventions."""

import collections
import itertools
import re

import nbformat
import pandas as pd
import pytest

import caperlib
from caperlib.book.build import generated, notebooks, refresh
from caperlib.book.ledger import claims, records, reproduction
from caperlib.book.project import Project, is_summary
from caperlib.resources import data_path, printed_table, shipped_root

BOOK = Project(shipped_root())
CHAPTERS = [name for name in BOOK.chapters() if "/" in name]


def test_the_table_of_contents_lists_exactly_the_pages():
    assert BOOK.on_disk() == BOOK.pages()


@pytest.mark.parametrize("name", [name for name in CHAPTERS if not is_summary(name)])
def test_a_chapter_has_parameters_solutions_and_no_outputs(name):
    cells = nbformat.read(BOOK.source(name), as_version=4).cells
    assert not any(cell.get("outputs") for cell in cells)
    (parameters,) = [cell.source for cell in cells if "parameters" in notebooks.tags(cell)]
    assert 'profile = "quick"' in parameters and "seed = " in parameters
    solutions = [cell for cell in cells if "solution" in notebooks.tags(cell)]
    assert any(cell.cell_type == "code" for cell in solutions)
    assert not any(re.match("#+ ", c.source) for c in solutions if c.cell_type == "markdown")
    assert not any("**Exercise" in cell.source for cell in solutions), "a question is folded away"
    assert any(f'Chapter("{name}"' in cell.source for cell in cells)


@pytest.mark.parametrize("name", [name for name in CHAPTERS if not is_summary(name)])
def test_a_chapter_offers_further_reading_and_has_no_symbol_k(name):
    prose = "\n".join(c.source for c in notebooks.read(BOOK.source(name)) if c.cell_type != "code")
    assert "\n## Further reading" in prose
    maths = " ".join(re.findall(r"\$\$.*?\$\$|\$[^$]+\$", prose, re.S))
    assert not re.search(r"(?<![A-Za-z\\])K(?![A-Za-z])", maths), "visits are J; a bound is N_max"


@pytest.mark.parametrize("name", [name for name in CHAPTERS if name.startswith("course/")])
def test_a_course_chapter_has_its_closing_sections_and_five_solved_exercises(name):
    cells = notebooks.read(BOOK.source(name))
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    closing = ["What to take away", "Check your understanding", "Exercises", "Further reading"]
    assert re.findall(r"^## (.+)", prose, re.M)[-4:] == closing
    starts = [n for n, c in enumerate(cells) if re.search(r"^\*\*Exercise \d", c.source, re.M)]
    numbers = re.findall(r"^\*\*Exercise (\d+)", prose, re.M)
    assert len(starts) >= 5 and numbers == [str(n + 1) for n in range(len(starts))]
    for start, end in itertools.pairwise([*starts, None]):
        assert any("solution" in notebooks.tags(cell) for cell in cells[start:end])


def test_every_published_value_states_its_evidence():
    rows = pd.read_csv(data_path("results", "reproduction.csv"), keep_default_na=False)
    assert len(rows) > 0 and list(rows["id"][~rows["evidence"].isin(reproduction.EVIDENCE)]) == []


def test_no_reference_is_listed_twice():
    text = "".join(path.read_text(encoding="utf-8") for path in BOOK.book.rglob("references.bib"))
    counts = collections.Counter(re.findall(r"^@\w+\{([^,]+),", text, re.M))
    assert [key for key, count in counts.items() if count > 1] == []


def test_the_reproduction_table_is_the_merge_of_the_chapters_rows():
    merged = pd.read_csv(data_path("results", "reproduction.csv"))
    merged = merged.fillna({"note": "", "evidence": ""})
    pd.testing.assert_frame_equal(merged, reproduction.all_rows(), check_dtype=False)
    assert set(merged["chapter"]) <= set(CHAPTERS)


def test_every_published_value_is_accounted_for_within_its_own_tolerance():
    rows = reproduction.all_rows().set_index("id")
    listed = printed_table("published").set_index("id")
    assert list(listed.index.difference(rows.index)) == []
    columns = ["published", "corrected"]
    assert (rows.loc[listed.index, "tolerance"] <= listed["tolerance"]).all()
    pd.testing.assert_frame_equal(rows.loc[listed.index, columns], listed[columns], atol=0)
    within = (rows["computed"] - rows["published"]).abs() <= rows["tolerance"] * (1 + 1e-6)
    reproduced = rows["status"] == reproduction.REPRODUCED
    assert within[reproduced].all()
    assert rows.loc[~reproduced, "note"].str.len().gt(0).all()


def test_the_readme_states_the_recorded_main_claims():
    assert set(refresh.MAIN_CLAIMS) <= set(claims.of_chapters(CHAPTERS)["id"])
    assert len(refresh.readme_block(BOOK).split()) <= 260
    readme = (shipped_root() / "README.md").read_text(encoding="utf-8")
    assert refresh.readme_block(BOOK) in readme, "run: python -m caperlib.book.refresh"


def test_every_verdict_links_to_a_heading_of_its_chapter():
    made = claims.of_chapters(CHAPTERS)
    for one in made[made["question"] != claims.UNDIVIDED].itertuples():
        assert claims.heading(one.chapter, one.section), (one.id, one.question, one.section)


def test_every_claim_has_each_of_its_two_verdicts_once():
    for statement, own in claims.paired(claims.of_chapters(CHAPTERS)):
        questions = [one.question for one in own]
        assert questions in ([claims.REPRODUCES, claims.SUPPORTED], [claims.UNDIVIDED]), statement


def test_every_recorded_table_is_readable_and_belongs_to_a_chapter():
    tables = {path.stem for path in data_path("results").glob("*.csv")} - {"reproduction"}
    assert tables <= set(records.names())
    assert tables == set(printed_table("recorded_tables")["name"])
    for name in records.names():
        assert records.read_provenance(name).chapter in CHAPTERS
        assert len(records.read(name)) > 0


def test_the_api_page_has_every_public_name():
    page = BOOK.source("api").read_text(encoding="utf-8") + generated.families("models")
    assert [name for name in caperlib.__all__ if not re.search(rf"\.{name}\b", page)] == []


def test_the_example_for_users_of_unmarked_runs():
    page = BOOK.source("translation").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    total = names["total"].iloc[0]
    assert total["lower"] < names["truth"]["state"].sum() < total["upper"]
