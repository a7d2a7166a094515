"""Storing a chapter, reading it, and checking a rerun against it."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from caperlib import __version__
from caperlib.book.build import shown
from caperlib.book.build.execute import Runner
from caperlib.book.kit import display
from caperlib.book.ledger import edition, numbers
from caperlib.book.project import BuildError
from caperlib.data import datasets

pytestmark = pytest.mark.usefixtures("executed", "rendered")
CODE = """\
import matplotlib.pyplot as plt
from caperlib.book import Chapter
chapter = Chapter("ants/one")
total = chapter.printed("ant_plots")["distinct_nests"].sum()
chapter.figure(plt.subplots(figsize=(1, 1))[1], "Nothing yet.", alt="Empty axes.")
"""
CELLS = [("text", "# One"), ("code", CODE), ("text", "Found {eval}`total` nests.")]


@pytest.fixture
def book(project, write_chapter, status_of, executed, capsys):
    """A book of one chapter, which is stored."""
    write_chapter(project.book / "ants/one.ipynb", *CELLS)
    assert status_of("key") == 0
    shutil.rmtree(project.cache)
    executed.clear()
    capsys.readouterr()
    return project


def stored_files(project):
    return {path: path.read_bytes() for path in (project.root / edition.FOLDER).rglob("*.*")}


def text_of(project, page="ants/one"):
    return (project.root / f"_build/html/{page}.html").read_text(encoding="utf-8")


def test_reading_runs_nothing_and_says_which_run_it_shows(book, status_of, executed, capsys):
    assert status_of("read") == 0 and executed == []
    assert "Found 147 nests" in text_of(book) and "shows the stored run of" in text_of(book)
    assert "runs no code" in text_of(book, "index")
    assert str(book.root / "_build/html/index.html") in capsys.readouterr().out


def test_figures_are_stored_as_files_in_a_palette(book):
    from PIL import Image

    (figure,) = (path for path in stored_files(book) if path.suffix == ".png")
    with Image.open(figure) as image:
        assert image.mode == "P" and image.convert("RGB").getpixel((0, 0)) == (255, 255, 255)
    assert b"base64" not in stored_files(book)[figure.with_name("page.json")]


def test_a_build_renders_the_stored_edition_first_and_then_confirms_it(
    book, status_of, rendered, capsys
):
    before = stored_files(book)
    assert status_of("book", "--check") == 0 and len(rendered) == 2
    said = capsys.readouterr()
    assert said.err.index("To read while the chapters run") < said.err.index("[1/1] ants/one")
    assert "Confirmed 1 stored numbers in 1 of 1 chapters" in said.out
    assert "this build&#x27;s run" in text_of(book) and "confirmed 1 stored" in text_of(book)
    assert status_of("key") == 0 and stored_files(book) == before


def test_the_stored_edition_can_be_read_though_a_chapter_fails(book, status_of, monkeypatch):
    def fail(*_):
        raise BuildError("Chapter ants/one failed.")

    monkeypatch.setattr(Runner, "_papermill", fail)
    assert status_of("book") == 1 and "Found 147 nests" in text_of(book)


def test_an_outdated_page_waits_for_its_run_while_the_others_can_be_read(
    book, write_chapter, status_of, rendered
):
    toc = book.root / "_toc.yml"
    toc.write_text(toc.read_text() + "  - file: book/ants/two\n")
    write_chapter(book.book / "ants/two.ipynb", ("text", "# Two\n\nIt is {eval}`1 + 1`."))
    assert status_of("book", "--jobs", "1") == 0
    first, last = rendered
    assert "Found 147" in first["one"] and "It is …" in first["two"] and "It is 2." in last["two"]


def test_a_moved_number_is_named_and_then_stored(book, status_of, capsys):
    table = book.root / "data/ant_plots.csv"
    plots = pd.read_csv(table)
    plots.loc[0, "distinct_nests"] += 1
    plots.to_csv(table, index=False)
    assert status_of("book") == 0 and status_of("book", "--check") == 1
    assert "ants/one: total: “147” is now “148”" in capsys.readouterr().out
    assert "Found 148" in text_of(book) and "1 moved beyond" in text_of(book)
    assert status_of("key") == 0 and status_of("book", "--check") == 0


@pytest.mark.parametrize("same_quantities", [True, False])
def test_a_page_of_an_earlier_version_is_replaced_by_one_run_and_keeps_its_slack(
    book, status_of, executed, capsys, same_quantities
):
    old = edition.read(book.root, "ants/one")
    outputs = old.outputs if same_quantities else [[{"text": "Gone: 5"}], old.outputs[1]]
    slack = {"total": [[140.0, 150.0]]}
    versions = old.versions | {"caperlib": "0.1.0"}
    old = replace(old, versions=versions, outputs=outputs, runs=4, slack=slack | {"output": None})
    edition.write(book.root, "ants/one", old)

    assert status_of("key") == 0 and executed == [("ants/one", 0)]
    new = edition.read(book.root, "ants/one")
    assert (new.versions["caperlib"], new.runs, new.slack) == (__version__, 4, slack)
    assert ("1 new quantities, which have no slack" in capsys.readouterr().err) != same_quantities
    assert status_of("key") == 0 and "to store: 0 of 1" in capsys.readouterr().err


def test_a_page_of_a_later_version_is_kept(book, status_of, executed):
    run = edition.read(book.root, "ants/one")
    edition.write(book.root, "ants/one", replace(run, versions=run.versions | {"caperlib": "10.0"}))
    before = stored_files(book)
    assert status_of("key") == 0 and executed == [] and stored_files(book) == before


def test_an_edit_to_prose_does_not_outdate_a_page(book, write_chapter, status_of):
    cells = [CELLS[0], ("text", "More."), CELLS[1], ("text", "There were {eval}`total`.")]
    write_chapter(book.source("ants/one"), *cells)
    assert status_of("read") == 0 and "There were 147." in text_of(book)


def change_code(book, write_chapter):
    write_chapter(book.source("ants/one"), *CELLS, ("code", "print(total + 1)"))


def stored(book, suffix):
    return next(path for path in stored_files(book) if path.suffix == suffix)


FAULTS = {
    "outdated": change_code,
    "no stored page": lambda book, _: stored(book, ".json").unlink(),
    "damaged .Expecting": lambda book, _: stored(book, ".json").write_text("<<<<<<<"),
    "damaged .it does not match": lambda book, _: (page := stored(book, ".json")).write_bytes(
        page.read_bytes().replace(b'"147"', b'"741"')
    ),
    "damaged .the figure": lambda book, _: stored(book, ".png").write_bytes(b""),
    "damaged .*png": lambda book, _: stored(book, ".png").unlink(),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_unusable_page_names_the_command_that_mends_it(
    book, write_chapter, status_of, capsys, fault
):
    FAULTS[fault](book, write_chapter)
    assert status_of("read") == 2
    error = capsys.readouterr().err
    assert re.search(f"{fault}.*Run 'caperlib key'", error) and error.count("\n") == 1
    assert status_of("book", "--check") == 1 and "Found 147" in text_of(book)
    assert "Confirmed 0 stored numbers in 0 of 1" in capsys.readouterr().out
    assert status_of("key") == 0 and status_of("read") == 0
    assert len(stored_files(book)) == 2


def test_a_page_of_a_later_format_is_refused_and_left_alone(book, status_of, capsys):
    page = stored(book, ".json")
    page.write_text(json.dumps({"format": edition.FORMAT + 1}))
    assert status_of("key") == 2 and f"has format {edition.FORMAT + 1}" in capsys.readouterr().err
    assert json.loads(page.read_text()) == {"format": edition.FORMAT + 1}


@pytest.mark.parametrize("how", ["tag", "use"])
def test_without_its_data_a_chapter_keeps_its_stored_page_and_is_not_stored_again(
    project, write_chapter, status_of, executed, monkeypatch, capsys, how
):
    ducks = ("code", "ducks = 5", "needs-mallard")
    if how == "use":
        ducks = ("code", "ducks = 5 if chapter.use('mallard', stand_in=True) else 6")
    write_chapter(project.book / "ants/one.ipynb", *CELLS, ducks, ("text", "{eval}`ducks` ducks"))
    with monkeypatch.context() as patch:
        patch.setattr(datasets, "fetch", lambda name, **_: {"a": project.root / "_toc.yml"})
        assert status_of("key") == 0
    before = stored_files(project)
    executed.clear()
    assert status_of("book") == 0 and executed == []
    said = capsys.readouterr().out
    assert "Confirmed 0 stored" in said and "not confirmed, for lack of data: ants/one" in said
    assert all(s in text_of(project) for s in ("5 ducks", "the stored run", "data fetch mallard"))
    assert status_of("book", "--check") == 1
    assert status_of("key", "--only", "one") == 1 and stored_files(project) == before
    assert "caperlib data fetch mallard" in capsys.readouterr().err


FIT = """\
import caperlib as cl
from caperlib.book import Chapter
chapter = Chapter("ants/one")
visits, _ = cl.Occupancy.simulate(sites=200, seed=1)
model = cl.Occupancy(visits, site="site", response="detected", occupancy="~ habitat")
fit = model.fit(seed=SEED, chains=2, cores=1)
chapter.table(fit.coefficients)
"""


def test_sampling_noise_is_confirmed_but_a_fault_in_a_likelihood_is_caught(
    project, write_chapter, status_of, monkeypatch, capsys
):
    import builtins

    import nutpie  # noqa: F401  (so that each repeat's change to it is undone)

    from caperlib.families.occupancy.kernel import OccupancyLikelihood

    monkeypatch.setattr(builtins, "SEED", 1, raising=False)
    write_chapter(project.book / "ants/one.ipynb", ("text", "# One"), ("code", FIT))
    assert status_of("key") == 0
    run = shown.stored(project, "ants/one").run
    assert run.runs == 4 and len(run.slack) >= 6

    shutil.rmtree(project.cache)
    monkeypatch.setattr(builtins, "SEED", 2)
    assert status_of("book", "--check") == 0

    shutil.rmtree(project.cache)
    right = OccupancyLikelihood.kernel

    def wrong(*arguments):
        """The logit of detection is too high by 0.3."""
        return right(*arguments[:-1], arguments[-1] + 0.3)

    monkeypatch.setattr(OccupancyLikelihood, "kernel", staticmethod(wrong))
    capsys.readouterr()
    assert status_of("book", "--check") == 1
    assert re.search("ants/one: table 1, .*detection.*estimate: .* is now", capsys.readouterr().out)


def table_items(values, names=("a", "b")):
    table = pd.DataFrame({"name": names, "mean": values})
    return numbers.items([[{"data": {"text/html": display.table_html(table, formats=".2f")}}]])


def test_the_slack_holds_a_further_run_as_often_as_it_says(monkeypatch):
    monkeypatch.setattr(numbers, "COVERAGE", 0.9)
    draws = np.random.default_rng(1).normal(5, 0.001, size=(5, 3000))
    *runs, further = (
        {str(n): numbers.Item.of(f"{x:.2f}", [x]) for n, x in enumerate(run)} for run in draws
    )
    slack = numbers.measure(runs)
    inside = [slack[n][0][0] <= x.numbers[0].value <= slack[n][0][1] for n, x in further.items()]
    assert np.mean(inside) == pytest.approx(0.9, abs=3 * (0.9 * 0.1 / 3000) ** 0.5)


def test_a_row_is_compared_with_itself_in_any_order():
    first = table_items([1.0, 2.0])
    assert numbers.compare(first, {}, table_items([2.0, 1.0], ("b", "a"))).moved == []
    assert len(numbers.compare(first, {}, table_items([2.0, 1.0])).moved) == 2


@pytest.mark.parametrize(
    ("old", "new", "confirmed"),
    [
        ("0.52", "0.53", True),  # the last digit can round either way
        ("0.52", "0.54", False),
        ("1,872 males", "1,873 males", False),
        ("-7.0%", "7.0%", False),
        ("5.06 × 10⁻¹⁰", "5.07 × 10⁻¹⁰", True),
        ("5.06 × 10⁻¹⁰", "5.06 × 10⁻⁹", False),
        ("a rise of 3", "a fall of 3", False),
    ],
)
def test_a_number_without_monte_carlo_error_has_only_its_rounding(old, new, confirmed):
    result = numbers.compare({"x": numbers.Item.of(old)}, {}, {"x": numbers.Item.of(new)})
    assert (result.confirmed, result.fails) == (confirmed, not confirmed)


@pytest.mark.parametrize(
    ("values", "fails"),
    [
        (["1.015"], False),  # within twice the slack
        (["1.040"] * 3, False),  # within 5%
        (["1.015"] * 4, True),  # too many for chance
        (["1.100"], True),
    ],
)
def test_a_few_small_moves_are_listed_but_only_more_or_larger_ones_fail(values, fails):
    stored = {str(n): numbers.Item.of("1.000") for n in range(10)}
    rerun = stored | {str(n): numbers.Item.of(value) for n, value in enumerate(values)}
    result = numbers.compare(stored, dict.fromkeys(stored, [[0.99, 1.01]]), rerun)
    assert (len(result.moved), result.fails) == (len(values), fails)


def test_words_that_vary_by_chance_are_not_counted_as_confirmed():
    runs = [{"x": numbers.Item.of(text)} for text in ("rises 1", "falls 1", "rises 2")]
    result = numbers.compare(runs[0], numbers.measure(runs), runs[1])
    assert (result.confirmed, result.unchecked, result.moved) == (0, 1, [])


def test_a_slack_keeps_its_width_and_follows_a_number_that_moved():
    slack = {"stays": [[1.0, 3.0]], "moves": [[1.0, 3.0]], "words": None}
    run = {"stays": "2.5", "moves": "7.0", "words": "rises"}
    carried = numbers.carried_over(slack, {x: numbers.Item.of(text) for x, text in run.items()})
    assert carried == slack | {"moves": [[6.0, 8.0]]}
