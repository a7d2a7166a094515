"""Evidence, tolerances, claims, reused studies and the records of earlier versions."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from caperlib.book import Chapter
from caperlib.book.build import pages, refresh
from caperlib.book.kit import display, tables
from caperlib.book.ledger import claims, records, reproduction, scores
from caperlib.errors import InputError
from caperlib.inference import compat

pytestmark = pytest.mark.usefixtures("page")
OWN = {"quantity": "nests", "published": 100, "rounding": 0.5}
RAW = {"evidence": "raw data"}


def ants(profile="full"):
    chapter = Chapter("ants/one", profile, seed=7)
    chapter.banner("reconstructed", "From the printed counts.")
    return chapter


def judge(value, id="ants.own", **options):
    return reproduction.judge(id, value, chapter="ants/one", data="original", **options)


@pytest.mark.parametrize(
    ("value", "options", "status", "outcome"),
    [
        (100.4, RAW, "reproduced", "reproduced"),
        (100.6, RAW, "differs", "differs"),
        (100, {"evidence": "by construction"}, "not checkable", "by construction"),
        (101, {"evidence": "by construction"}, "differs", "differs"),
        (100, RAW | {"uninformative": "Any value would."}, "not checkable", "uninformative"),
        (101, RAW | {"uninformative": "Any value would."}, "differs", "differs"),
        (100, RAW | {"rival": (100.3, "No change")}, "not checkable", "uninformative"),
        (100, RAW | {"rival": (103, "No change")}, "reproduced", "reproduced"),
        (None, {"note": "No data."}, "not checkable", "not checkable"),
    ],
)
def test_only_an_agreement_that_could_fail_is_reproduced(value, options, status, outcome):
    row = judge(value, **OWN, **options)
    assert row.status == status
    assert list(reproduction.outcomes(reproduction.as_table([row]))) == [outcome]
    assert row.note or status != "not checkable"


def test_totals_count_printed_numbers_not_rows():
    rows = [judge(100, **OWN, **RAW), judge(None, quantity="Table 4", count=16, note="No data.")]
    tally = reproduction.tally(reproduction.as_table(rows))
    assert (tally["reproduced"], tally["not checkable"], tally.sum()) == (1, 16, 17)


def test_a_tolerance_is_derived_and_never_passes_its_ceiling():
    assert judge(100, **OWN, mc_error=3, their_mc_error=4).tolerance == 15.5
    assert judge(100, **OWN, mc_error=1).tolerance == pytest.approx(0.5 + 3 * 2**0.5)
    assert judge(1880, "pyrenees.total.1", mc_error=3, their_mc_error=4).tolerance == 15
    assert judge(1880, "pyrenees.total.1", mc_error=300).tolerance == 56
    assert judge(1880, "pyrenees.total.1", tolerance=5).status == "differs"


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (100, {"evidence": "hearsay"}, "must be one of"),
        (100, {"evidence": "none"}, "only when"),
        (None, RAW, "only when"),
        (100, {"count": 0}, "whole number"),
        (100, {"mc_error": np.nan}, "finite"),
    ],
)
def test_a_row_that_makes_no_sense_is_refused(value, options, message):
    with pytest.raises(InputError, match=message):
        judge(value, **OWN, **options)


@pytest.mark.parametrize(
    ("options", "verdict"),
    [
        ({"rows": ["same"]}, "holds"),
        ({"holds": np.True_}, "holds"),
        ({"rows": ["same", "slip"]}, "holds with a correction"),
        ({"holds": True, "correction": "But less."}, "holds with a correction"),
        ({"rows": ["same", "apart"]}, "does not hold"),
        ({"rows": ["same"], "holds": np.False_, "correction": "But less."}, "does not hold"),
        ({"rows": ["fixed"]}, "could not be checked"),
        ({}, "could not be checked"),
    ],
)
def test_a_verdict_is_computed_and_recorded(options, verdict):
    chapter = ants()
    chapter.report("same", 100, **OWN, **RAW)
    chapter.report("slip", 10, corrected=10, **OWN, **RAW)
    chapter.report("apart", 50, note="Why.", **OWN, **RAW)
    chapter.report("fixed", 100, evidence="by construction", **OWN)
    chapter.claim("ants.many", "There are many.", finding="So there are.", **RAW, **options)
    chapter.reproduction()
    assert list(claims.of_part("ants")["verdict"]) == [verdict]


def test_a_claim_cannot_hold_by_construction():
    with pytest.raises(InputError, match="neither hold nor fail"):
        ants().claim("a", "Many.", finding="Yes.", evidence="by construction", holds=True)


def test_a_stand_in_shows_the_recorded_verdict_and_not_its_own(page):
    real = ants()
    real.claim("a", "N < 9.", finding="Real.", holds=True, **RAW)
    real.reproduction()
    chapter = ants("quick")
    chapter.use("pyrenees", stand_in=True)
    chapter.claim("a", "N < 9.", finding="Invented.", holds=False, **RAW)
    chapter.reproduction()
    assert all(
        text in page[-1] for text in ("N &lt; 9.", "Reproduces: yes.", "Real.", "recorded run")
    )
    assert "Invented" not in page[-1]


def test_a_summary_shows_the_claims_of_its_own_part(page):
    chapter = ants()
    chapter.claim("a", "There are many.", finding="Few.", holds=False, **RAW)
    chapter.reproduction()
    Chapter("ants/summary").verdicts()
    Chapter("swiss/summary").verdicts()
    assert sum("Reproduces: no." in html for html in page) == 2


def test_a_verdict_links_to_its_chapter_and_its_numbers(page):
    chapter = ants()
    chapter.report("same", 100, **OWN, **RAW)
    chapter.claim("a", "Many.", finding="Yes.", rows=["same"], **RAW)
    chapter.reproduction()
    assert f'id="{tables.VALUES_ANCHOR}"' in page[-1]
    Chapter("ants/summary").verdicts()
    linked = pages.unlink(page[-1], "ants/summary", lambda _: False)
    assert re.findall('href="(.*?)"', linked) == [
        "../ants/one.html",
        f"../ants/one.html#{tables.VALUES_ANCHOR}",
    ]
    assert "<a" not in pages.unlink(page[-1], "ants/summary", lambda name: name == "ants/one")


def test_a_chapter_shows_the_recorded_outcome_and_says_where_its_own_run_disagrees(page):
    for profile, value in [("full", 100), ("quick", 120)]:
        page.clear()
        chapter = ants(profile)
        chapter.report("same", value, **OWN, **RAW)
        chapter.claim("a", "Many.", finding=f"About {value}.", rows=["same"], **RAW)
        chapter.reproduction()
    _, notice, verdicts, _, table = page
    assert "“Many.” is “Reproduces: no”" in notice and "outside the tolerance for: nests" in notice
    assert "Reproduces: yes.</b> About 100." in verdicts and "recorded run" in verdicts
    assert all(f">{text}<" in table for text in ("120", "100", "reproduced"))


def test_recorded_boxes_name_their_tables_and_merge(project):
    (project.root / "data/recorded_tables.csv").write_text("name,title\nants_study,Nests & plots\n")
    html = tables.recorded_html([{"name": n, "provenance": "."} for n in ("ants_study", "a_b")])
    assert html.count("<details") == 1 and "full run: Nests &amp; plots; A b. " in html


def study(chapter):
    size = chapter.size(quick=2, full=100, study="ants_study")
    table = chapter.full_size("ants_study", pd.DataFrame({"size": [size]}), size=str(size))
    chapter.record("ants_more", pd.DataFrame({"size": [size]}), size="1", study="ants_study")
    chapter.report("size", table["size"][0], recorded="ants_study", **OWN, **RAW)
    chapter.reproduction()
    return size


def test_a_reused_study_keeps_its_records_and_is_labelled(project, page, monkeypatch):
    assert study(ants()) == 100 and "(recorded)" not in page[-1]
    files = list((project.root / "data" / "results").glob("ants_*"))
    before = [file.read_bytes() for file in files]
    monkeypatch.setenv("CAPERLIB_REUSE", "ants_st*")
    assert study(ants()) == 2
    assert [file.read_bytes() for file in files] == before
    assert "reproduced (recorded)" in page[-1] and "Not rerun" in page[-2]
    assert records.read_provenance("reproduction/ants_one").reused == ("ants_study",)
    assert reproduction.all_rows()[["computed", "recorded"]].values.tolist() == [[100, True]]
    with pytest.raises(InputError, match="small run"):
        ants().report("size", 2, reduced=True, **OWN)


def test_a_study_is_not_reused_by_a_wrong_name_or_on_other_data(project, monkeypatch):
    chapter = ants()
    chapter.printed("ant_plots")
    study(chapter)
    monkeypatch.setenv("CAPERLIB_REUSE", "ants_stduy")
    with pytest.raises(InputError, match="ants_stduy"):
        ants()
    monkeypatch.setenv("CAPERLIB_REUSE", "ants_study")
    with (project.root / "data" / "ant_plots.csv").open("a") as file:
        file.write("\n")
    chapter = ants()
    chapter.printed("ant_plots")
    with pytest.raises(InputError, match="ant_plots.csv has changed"):
        study(chapter)


def test_rows_in_format_1_open_whole_and_merge_with_new_ones(project, page):
    results = project.root / "data" / "results"
    shutil.copytree(Path(__file__).parent / "format_1", results)
    old = pd.read_csv(results / "reproduction" / "ants_nests.csv").fillna({"note": ""})
    rows = reproduction.all_rows()
    pd.testing.assert_frame_equal(rows[list(old)], old, check_dtype=False)
    assert reproduction.tally(rows)["reproduced"] == (old["status"] == "reproduced").sum()

    released = Chapter("ants/nests")
    released.report("ants.chao", 163.7244, data="reconstructed")
    released.reproduction()
    assert ">reproduced<" in page[-1] and "reproduced (recorded)" in page[-1]

    study(ants())
    assert len(pd.read_csv(results / "reproduction.csv")) == len(old) + 1
    assert json.loads((results / "reproduction" / "ants_one.json").read_text())["format"] == 3


@pytest.mark.parametrize("plot", ["plot_trace", "plot_rank", "plot_forest"])
def test_an_arviz_plot_becomes_a_figure(page, plot):
    import xarray

    draws = np.random.default_rng(1).normal(size=(2, 100))
    posterior = xarray.Dataset(
        {"a": (("chain", "draw"), draws)}, {"chain": [0, 1], "draw": range(100)}
    )
    drawn = getattr(compat.arviz(), plot)(
        compat.inference_data(posterior=posterior), var_names=["a"]
    )
    assert display.figure_of(drawn).axes
    ants().figure(drawn, "Chains.", alt="They overlap.", inches=(6, 2))
    assert 'width="600"' in page[-1]


def test_refreshing_rewrites_only_the_readmes_own_block(project):
    chapter = ants()
    chapter.report("same", 100, recorded=True, **OWN, **RAW)
    chapter.report("fixed", 100, evidence="by construction", **OWN)
    chapter.report("table", None, quantity="Table 4", count=16, note="No data.")
    chapter.claim(
        "a", "N | <b> is *big*.", finding="Small.", holds=False, number="3 (1 to 5)", **RAW
    )
    chapter.support("a", finding="Some.", holds=True, partly=True, unstable="Or no.", **RAW)
    chapter.reproduction()
    readme = project.root / "README.md"
    readme.write_text(f"Mine.\n{refresh.START}\nStale.\n{refresh.END}\nMine too.\n")
    refresh.refresh(project)
    text = " ".join(readme.read_text().split())
    assert text.startswith("Mine.") and text.endswith("Mine too.") and "Stale" not in text
    link = "(book/ants/one.ipynb)"
    assert r"| **Ants.** N \| &lt;b&gt; is \*big\*. | " + f"[**No**]{link} 3 (1 to" in text
    assert f"5); raw data | [**In part**]{link} raw data; depends on the seed |" in text
    for words in ("18 printed", "1 are reproduced", "For 1 of", "16 could not", "1 are true by"):
        assert words in scores.counts_text(scores.rows_in(project))


def test_the_readme_shows_only_a_studys_main_claim(project, monkeypatch):
    chapter = ants()
    for id in ("First", "Second"):
        chapter.claim(id, f"{id} claim.", finding="Yes.", holds=True, **RAW)
    chapter.reproduction()
    assert re.findall(r"(\w+) claim", refresh.readme_block(project)) == ["First"]
    monkeypatch.setattr(refresh, "MAIN_CLAIMS", ("Second",))
    assert re.findall(r"(\w+) claim", refresh.readme_block(project)) == ["Second"]
