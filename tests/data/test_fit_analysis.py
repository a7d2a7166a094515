"""The flags of ``caperlib fit`` that go beyond one fit give what the functions give."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import caperlib as cl
from caperlib.cli import main
from caperlib.fit import Fittable

LINES = Path(__file__).parents[1] / "results" / "workflow"
TRANSECTS = (
    "distance lines.csv --site Sample.Label --distance distance --size size --transect line "
    "--breaks 0,20,40,60,80,100,120 --length Effort --length-unit km --density Region.Label"
)
COUNTS = cl.NMixture.simulate(40, seasons=3, trend=-0.2, habitat_effect=0.15, seed=1).table
COLUMNS = {"site": "site", "response": "count", "season": "season"}
SURVEY = "nmixture counts.csv --site site --response count --season season"
MODELS = "--model 'plain: abundance ~ 1' --model 'more: abundance ~ habitat; detection ~ wind'"


@pytest.fixture(autouse=True)
def counts(tmp_path):
    COUNTS.to_csv(tmp_path / "counts.csv", index=False)


def assert_same(rows, table):
    assert list(rows[0]) == list(table)
    numbers = table.select_dtypes("number")
    np.testing.assert_allclose(pd.DataFrame(rows)[list(numbers)].astype(float), numbers, rtol=1e-5)


def test_a_flat_file_gives_the_reference_groups_and_animals(command):
    more = "--errors robust --by Region.Label --area Area --area-unit km2"
    result, _ = command(f"{TRANSECTS} {more}", LINES)
    total = pd.DataFrame(result["total"])
    expected = pd.read_csv(LINES / "estimates.csv").query("file == 'lines.csv' and call == 'hn'")[
        1:
    ]
    np.testing.assert_allclose(total["estimate"], expected["estimate"], rtol=0.01)
    np.testing.assert_allclose(total["se"], expected["se"], rtol=0.15)
    assert total["quantity"].tolist() == ["groups"] * 3 + ["animals"] * 3
    assert (result["errors"], result["warnings"]) == ("robust", [])
    assert "beyond 120 m" in result["as_read"]["truncation"]


def test_an_area_is_not_given_a_unit_in_silence_nor_added_once_for_each_row(command):
    result, _ = command(f"{TRANSECTS} --region lines.csv --by Region.Label --area Area", LINES)
    assert "read as hectares" in result["warnings"][0]
    assert result["total"][-1]["estimate"] == pytest.approx(132.63, rel=0.01)
    assert "one row for each" in command(f"{TRANSECTS} --area Area", LINES)[1]


def test_models_are_ranked_and_averaged_with_c_hat(command, tmp_path):
    cells = pd.DataFrame({"habitat": [-1, 0, 1], "zone": [*"aab"], "plots": [2, 3, 4]})
    cells.to_csv(tmp_path / "cells.csv", index=False)
    more = "--average --c-hat 1.5 --region cells.csv --by zone --area plots"
    result, _ = command(f"{SURVEY} {MODELS} {more}")
    fits = {
        "plain": cl.NMixture(COUNTS, **COLUMNS).fit_ml(),
        "more": cl.NMixture(COUNTS, **COLUMNS, abundance="~ habitat", detection="~ wind").fit_ml(),
    }
    mean = cl.average(fits, "aicc", c_hat=1.5)
    assert_same(result["ranking"], cl.compare(fits, "aicc", c_hat=1.5).reset_index())
    assert_same(result["average"], mean.summary())
    assert_same(result["total"], mean.total(cells, "zone", area="plots"))
    assert_same(result["coefficients"], mean.members[0].with_errors(c_hat=1.5).coefficients)
    assert repr(result["ranking"][0]["model"]) in result["notes"][0]


def test_c_hat_is_estimated_by_the_check(command):
    result, _ = command(f"{TRANSECTS} --c-hat check", LINES)
    assert result["c_hat"] > 1.2
    assert result["c_hat"] in [pytest.approx(row["c_hat"]) for row in result["check"]]


def test_trend_change_and_power(command):
    more = "--trend --base 2 --change 1,3 --fall 30 --power abundance:season --effect 0,-0.5"
    result, _ = command(f"{SURVEY} --abundance season {more} --power-sites 20 --power-replicates 3")
    fit = cl.NMixture(COUNTS, **COLUMNS, abundance="~ season").fit_ml()
    assert_same(result["trend"], fit.trend(2))
    assert_same(result["change"], fit.change(1, 3, 30))
    design = {"effect": [0, -0.5], "sites": 20, "replicates": 3, "seed": 1}
    assert_same(result["power"], cl.power(fit, "abundance", "season", **design))


def test_out_holds_the_report_and_all_that_was_printed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda _, to, **__: hasattr(to, "name") and to.touch())
    line = f"fit {SURVEY} --method ml --abundance season --total --trend --no-check --out results"
    with pytest.raises(SystemExit, match="0"):
        main([*line.split(), "--model", "a: mixture=poisson", "--model", "b: detection ~ wind"])
    printed, html = capsys.readouterr().out, Path("results/report.html").read_text("utf-8")
    saved = json.loads(Path("results/results.json").read_text("utf-8"))
    assert f"{saved['total'][0]['estimate']:.3f}" in printed and "Models, best first" in printed
    assert f"caperlib {line} --model &#x27;a: mixture=poisson&#x27;" in html
    assert all(f"<h2>{name}</h2>" in html for name in ("Totals", "Trend", "Other models"))


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("--average", "several --model"),
        (f"{MODELS} --rank loo", "needs --method bayes"),
        ("--model 'occupancy ~ 1'", "abundance ~ ...; detection ~ ..."),
        ("--model 'mixture=gamma'", "mixture=poisson|negbin|zip"),
        ("--model 'a: abundance ~ 1' --model 'a: detection ~ 1'", "Two models"),
        ("--c-hat 0.8", "at least 1"),
        ("--c-hat many", "a number, or 'check'"),
        ("--c-hat 2 --errors robust", "not both"),
        ("--by habitat", "need --total"),
        ("--region nowhere.csv", "Cannot open"),
        ("--area 3 --area-unit km2", "applies to density"),
        ("--change 2004", "FIRST,LAST"),
        ("--scatter --area 3", "takes no --region"),
        (f"{MODELS} --rank kfold --average", "no weights"),
        ("--power abundance:habitat --power-seasons 5", "needs --power trend"),
        ("--fall 30", "needs --change"),
        ("--power habitat", "PART:TERM"),
        ("--power trend", "needs --effect"),
        ("--power abundance:habitat --power-sites 10,x", "numbers with commas"),
        ("--effect 1", "need --power"),
        ("--distance count", "does not apply"),
    ],
)
def test_a_flag_that_cannot_apply_is_refused_before_the_fit(command, monkeypatch, more, words):
    monkeypatch.setattr(Fittable, "fit_ml", lambda *_, **__: pytest.fail("fitted"))
    result, error = command(f"{SURVEY} {more}")
    assert not result and words in error


def test_a_posterior_is_kept_if_what_follows_it_fails(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(Fittable, "fit", lambda model, **_: model.fit_ml())
    with pytest.raises(SystemExit, match="2"):
        main(f"fit {SURVEY} --abundance season --trend --base 1066".split())
    (kept,) = tmp_path.glob("*.nc")
    assert kept.name in capsys.readouterr().err and cl.load_fit(kept).converged
