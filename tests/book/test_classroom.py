"""Class copies, the key and the self-check."""

import itertools
import json
import os
import re

import nbformat
import pytest
import yaml

from caperlib.book import Chapter
from caperlib.book.build import notebooks, online, plain, shown
from caperlib.book.build.citations import Bibliography
from caperlib.book.classroom import copying as classroom
from caperlib.book.classroom import lab
from caperlib.book.ledger import edition
from caperlib.book.project import Project
from caperlib.errors import InputError
from caperlib.resources import shipped_root

BOOK = Project(shipped_root())
NOTEBOOKS = [name for name in BOOK.on_disk() if BOOK.source(name).suffix == ".ipynb"]
MARKUP = re.compile(r"\{[a-z:-]+\}`|^(?:> )*(?::::|```\{)|^\([\w-]+\)=$|\[\]\(", re.M)


def written(path):
    return [(c.cell_type, c.source, notebooks.tags(c)) for c in notebooks.read(path)]


@pytest.fixture(scope="module")
def copies(tmp_path_factory):
    made = {kind: tmp_path_factory.mktemp(kind) for kind in ("teacher", "student")}
    for kind, folder in made.items():
        classroom.copy_book(folder, solutions=kind == "teacher")
    return {kind: Project(folder) for kind, folder in made.items()}


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_copy_shows_no_markup_and_the_build_reads_the_original(copies, name):
    original = written(BOOK.source(name))
    assert written(copies["teacher"].source(name)) == original
    assert written(copies["student"].source(name)) == [
        c for c in original if "solution" not in c[2]
    ]
    for copy in copies.values():
        notebook = nbformat.read(copy.source(name), as_version=4)
        nbformat.validate(notebook)
        prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
        assert MARKUP.findall(prose) == []


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_student_has_a_cell_for_each_exercise_and_a_check_for_each_number(copies, name):
    original, student = (
        p.source(name).read_text(encoding="utf-8") for p in (BOOK, copies["student"])
    )
    exercises = re.findall(r'"\*\*Exercise (\d+)', original)
    assert re.findall(r"# Exercise (\d+): your work", student) == exercises
    numbers = re.findall(r'chapter\.answer\((?:\\n",\s*"\s*)?(\d+)', original)
    assert len(numbers) == original.count("chapter.answer(") and set(numbers) <= set(exercises)
    assert re.findall(r"chapter\.check\((\d+)", student) == numbers
    assert "chapter.answer(" not in student and '"solution"' not in student


def test_a_copy_leads_from_one_chapter_to_the_next(copies):
    lessons = BOOK.parts()["The course"]
    files = sorted((copies["student"].book / "course").glob("[0-9]*"))
    assert [file.name for file in files] == [
        f"{number:02}_{name.removeprefix('course/')}.ipynb"
        for number, name in enumerate(lessons, start=1)
    ]
    for file, following in itertools.pairwise(files):
        last = nbformat.read(file, as_version=4).cells[-2:]
        assert any(cell.source.endswith(f"({following.name})") for cell in last)


def test_every_page_of_a_copy_is_a_plain_notebook_whose_links_lead_somewhere(copies):
    copy = copies["student"]
    assert copy.on_disk() == BOOK.on_disk()
    assert list(copy.book.glob("[!_]*.md")) + list(copy.book.glob("[!_]*/[!_]*.md")) == []
    for name in set(BOOK.on_disk()) - set(NOTEBOOKS):
        assert copy.source(name).read_bytes() == BOOK.source(name).read_bytes()
    for file in copy.book.rglob("*.ipynb"):
        cells = nbformat.read(file, as_version=4).cells
        prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
        assert MARKUP.findall(prose) == [] and "generated:" not in prose, file
        links = re.findall(r'(?:\]\(|href=")([\w./-]+\.(?:ipynb|md|html))', prose)
        assert [link for link in links if not (file.parent / link).is_file()] == [], file
        plotting = [c for c in cells if c.cell_type == "code" and "hide-input" in notebooks.tags(c)]
        assert all(cell.metadata.jupyter.source_hidden for cell in plotting)
    assert "**abundance**: The number" in (copy.book / "glossary.ipynb").read_text("utf-8")


def test_every_chapter_has_its_stored_page_and_so_has_each_copy(copies):
    for book in (BOOK, *copies.values()):
        problems = [page.remark for n in NOTEBOOKS if (page := shown.stored(book, n)).run is None]
        if problems and not os.environ.get("CAPERLIB_DATA"):
            pytest.skip(f"{problems[0]} That needs the real data.")
        assert problems == []
    stored = {path.parent for path in (BOOK.root / edition.FOLDER).rglob("page.json")}
    assert stored == {BOOK.root / edition.FOLDER / name for name in NOTEBOOKS}


def write_key(root, text):
    """The answers, as class copies of 0.2.0 hold them."""
    (root / edition.ANSWER_KEY).parent.mkdir()
    (root / edition.ANSWER_KEY).write_text(text)


def test_an_edited_paragraph_stays_as_typed_and_the_rest_is_computed(project, write_chapter):
    text = "# One\n\n(start)=\n\nA {eval}`1`.\n\n:::{note}\nB {eval}`2`.\n\nC.\n:::\n\nD {eval}`3`."
    path = write_chapter(project.book / "ants/one.ipynb", ("text", text))
    copy = plain.notebook(notebooks.read(path), "one", Bibliography(project.book), {1: list("123")})
    assert "A 1.\n\n> **Note**\n>\n> B 2.\n>\n> C.\n\nD 3." in copy.cells[0].source
    copy.cells[0].source = copy.cells[0].source.replace("A 1.", "My own 1.")
    nbformat.write(copy, path)
    assert written(path) == [("markdown", text.replace("A {eval}`1`.", "My own 1."), [])]

    copy.cells[0].metadata.caperlib["format"] = 2
    nbformat.write(copy, path)
    with pytest.raises(InputError, match="has format 2"):
        notebooks.read(path)


@pytest.mark.parametrize(
    ("exercise", "value", "seed", "expected"),
    [
        (1, 0.32, 1, "Correct"),
        (1, [0.28], 1, "Correct"),
        (1, 0.321, 1, "Not yet.*not within 0.02"),
        (1, 30, 1, "Not yet.*percentage"),
        (1, None, 1, "Not answered yet"),
        (1, 0.9, 7, "Not checked.*seed 1 and yours is 7"),
        (2, 5, 1, "Not checked.*caperlib data fetch mallard"),
        (3, 1 / 3, 1, "Correct"),
        (4, 5, 1, "Not checked.*no key for exercise 4"),
    ],
)
@pytest.mark.parametrize("kept_in", ["stored page", "released key"])
def test_a_check_gives_a_verdict_or_says_why_not(
    project, page, kept_in, exercise, value, seed, expected
):
    stated = {
        "1": {"value": 0.3, "within": 0.02, "seed": 1, "needs": []},
        "2": {"value": 5, "within": 0, "seed": 1, "needs": ["mallard"]},
        "3": {"value": 0.3333333333, "within": 0, "seed": 1, "needs": []},
    }
    if kept_in == "stored page":
        edition.write(project.root, "ants/one", edition.Run("", "", 0, {}, [], [], stated))
    else:
        chapters = {"ants/one": {"answers": stated}}
        write_key(project.root, json.dumps({"format": 1, "chapters": chapters}))
    Chapter("ants/one", seed=seed).check(exercise, value)
    assert re.search(expected, page[0])


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (0.7, "Correct"),
        (0.5, "ignores missed sites"),
        (0.515, "counts visits"),
        (0.85, "logit scale"),
        (-0.7, "its sign"),
        (0.1, "asks for the mean of occupancy"),
        (1e6, "asks for the mean of occupancy"),
    ],
)
def test_a_wrong_answer_gets_the_hint_for_its_mistake(project, page, value, expected):
    mistakes = {"That ignores missed sites.": 0.5, "That counts visits.": 0.52}
    entry = {"value": 0.7, "within": 0.02, "seed": 1, "needs": [], "mistakes": mistakes}
    stated = {"1": entry | {"what": "the mean of occupancy"}}
    edition.write(project.root, "ants/one", edition.Run("", "", 0, {}, [], [], stated))
    Chapter("ants/one").check(1, value)
    assert expected in page[0]


def test_a_self_check_says_which_number_it_wants(project, write_chapter):
    solution = ("code", 'chapter.answer(1, 2, what="the number of " "nests")', "solution")
    path = write_chapter(project.book / "ants/one.ipynb", ("text", "**Exercise 1.**"), solution)
    copy = plain.notebook(notebooks.read(path), "one", Bibliography(project.book), {})
    assert any(c.source.startswith("# Replace None by the number of nests.\n") for c in copy.cells)


@pytest.mark.parametrize(
    ("stored", "value", "message"),
    [
        ("{", 1, "is damaged"),
        (json.dumps({"format": 2}), 1, "has format 2"),
        ("", [1, 2], "one number"),
        ("", "many", "must be a number"),
        ("", float("nan"), "finite"),
    ],
)
def test_a_bad_key_or_answer_is_named(project, page, stored, value, message):
    write_key(project.root, stored)
    with pytest.raises(InputError, match=message):
        Chapter("ants/one").check(1, value)


@pytest.mark.skipif(os.name == "nt", reason="there JupyterLab starts as a child process")
def test_jupyterlab_opens_at_the_first_lesson_and_not_at_a_file_with_a_like_name(
    project, write_chapter, monkeypatch
):
    for file in ("01_one", "00_not_this_one"):
        write_chapter(project.book / f"ants/{file}.ipynb", ("text", "# One"))
    started = []
    monkeypatch.setattr(os, "execve", lambda _, command, __: started.extend(command))
    lab.open_lab(project.root)
    assert "--LabApp.default_url=/lab/tree/book/ants/01_one.ipynb" in started


def test_the_one_setting_gives_every_address(monkeypatch):
    monkeypatch.setenv(online.SETTING, "https://github.com/owner/book.git")
    assert online.repository().requirement == "caperlib @ git+https://github.com/owner/book"
    workflow = (shipped_root() / ".github/workflows/pages.yml").read_text()
    assert f"{online.SETTING}: " in workflow and f'" {online.BRANCH}\n' in workflow
    monkeypatch.setenv(online.SETTING, 'owner/book"; rm')
    with pytest.raises(InputError, match="OWNER/NAME"):
        online.repository()


def test_only_main_is_published_and_no_chapter_runs_for_it():
    jobs = yaml.safe_load((shipped_root() / ".github/workflows/pages.yml").read_text())["jobs"]
    assert [step["run"] for step in jobs.pop("build")["steps"] if "run" in step] == ["make read"]
    assert [job["if"] for job in jobs.values()] == ["github.ref == 'refs/heads/main'"] * 2
