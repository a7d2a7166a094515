"""What a program's format declares is not guessed again. The files are invented.

R 4.2.2 saved those of R, with the time zone Australia/Sydney.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import caperlib as cl
from caperlib.data.cells.conversion import as_covariate

CASES = Path(__file__).parent / "cases" / "programs"
pytestmark = pytest.mark.filterwarnings("error::caperlib.errors.CaperlibWarning")


def text_of(name):
    return (CASES / name).read_text(encoding="utf-8")


def test_marks_groups_are_a_factor():
    table = cl.read_survey(CASES / "three_groups.inp")
    fit = cl.Occupancy(table, **table.attrs["roles"], occupancy="~ group").fit_ml()
    found = fit.predict("occupancy", {"group": [1, 2, 3]})["estimate"]
    assert found.tolist() == pytest.approx([0.84, 0.10, 0.84], abs=0.006)


@pytest.mark.parametrize("words", ["2 groups of", "2 Groups with", "some"])
def test_a_comment_declares_no_groups(read, words):
    text = text_of("groups_in_comment.inp").replace("2 groups of", words)
    with pytest.warns(cl.CaperlibWarning, match="--groups 1"):
        assert cl.read_survey(read(text, "a.inp"))["cov1"].unique().tolist() == [120, 340, 95]


def test_marks_covariates_belong_to_sites_however_many_visits_there_are(read):
    table = cl.read_survey(read("01 1 0.5 2.5;\n11 1 1.5 3.5;", "a.inp"))
    assert table[["cov1", "cov2"]].iloc[1].tolist() == [0.5, 2.5]


def test_a_comment_that_the_records_contradict_is_questioned(read):
    with pytest.warns(cl.CaperlibWarning, match="--groups"):
        read("/* 4 visits, 2 groups */ 0110 1 120; 0000 1 340;", "a.inp")


def test_times_with_no_zone_are_questioned():
    with pytest.warns(cl.CaperlibWarning, match="'when' name no time zone.*UTC"):
        assert cl.read_table(CASES / "local_times.rds")["when"][0] == pd.Timestamp(
            "2021-10-17 18:30"
        )


def test_each_r_file_keeps_its_own_time_zone():
    visits = cl.histories(
        CASES / "photos_utc.rds", CASES / "cameras_sydney.rds", site="site", time="time",
        start="start", end="end", days=7, species="fox",
    )  # fmt: skip
    assert visits["detected"].tolist() == [0, 1]
    assert visits["date"][0] == pd.Timestamp("2023-06-01")
    assert "No time states" not in " ".join(visits.attrs["notes"])


def test_rs_classes_of_column():
    assert set(cl.read_table(CASES / "posixlt.rds")["when"]) == {pd.Timestamp("2021-10-18 05:30")}
    assert as_covariate(cl.read_table(CASES / "time_of_day.rds"), "time")[:2].tolist() == [5.5, 6]
    scaled = cl.read_table(CASES / "scaled_column.rds")
    elev = scaled["elev"]
    np.testing.assert_allclose(scaled["z"], (elev - elev.mean()) / elev.std())
    assert cl.read_table(CASES / "with_function.RData").shape == (6, 3)


def test_an_ordered_factor_orders_the_seasons(tmp_path):
    def words(*values):
        return f"16 {len(values)} " + " ".join(f"262153 {len(own)} {own}" for own in values)

    # R's text serialisation of a data frame in which season is ordered(..., c("wet", "dry")).
    serialised = (
        f"A 2 262912 131840 787 3 13 2 1 1 13 2 0 1 781 2 2 1 1026 1 {words('levels')[5:]} "
        f"{words('wet', 'dry')} 1026 1 {words('class')[5:]} {words('ordered', 'factor')} 254 "
        f"1026 1 {words('names')[5:]} {words('site', 'y', 'season')} 1026 767 "
        f"{words('data.frame')} 1026 1 {words('row.names')[5:]} 13 2 NA -2 254 "
    )
    (tmp_path / "a.rds").write_bytes(serialised.replace(" ", "\n").encode())
    table = cl.read_table(tmp_path / "a.rds")
    model = cl.DynamicOccupancy(table, site="site", response="y", season="season")
    assert model.as_read["seasons"] == ["wet", "dry"]


def secr(folder, captures, traps):
    for name, text in {"capt": captures, "trap": traps}.items():
        (folder / name).write_text(text, encoding="utf-8")
    return cl.read_secr(folder / "capt", folder / "trap")


@pytest.mark.parametrize("sep", [",", ";", "\t", ", "])
def test_secrs_labels_may_hold_spaces(tmp_path, sep):
    texts = (text_of(f"spaces_{name}.csv").replace(",", sep) for name in ("capt", "trap"))
    found, _ = secr(tmp_path, *texts)
    assert found.drop(columns="session").to_numpy().tolist() == [
        ["Bear 1", 1, "2"], ["Bear 2", 2, "1"], ["Bear 1", 3, "2"],
    ]  # fmt: skip


@pytest.mark.parametrize("end", ["\n", " F\n"])
def test_secrs_xy_form(tmp_path, end):
    captures, traps = text_of("xy_capt.txt").replace("\n", end), text_of("xy_trap.txt")
    found, detectors = secr(tmp_path, captures, traps)
    places = detectors.set_index("detector").loc[found["detector"]]
    np.testing.assert_array_equal(places, np.loadtxt(CASES / "xy_capt.txt")[:, 3:])
    assert list(found.get("cov1", [])) == list(end.strip() * 6)
    with pytest.raises(cl.InputError, match="XY form, but row 2 of the file"):
        secr(tmp_path, captures.replace("10 20", "13 20"), traps)


@pytest.mark.parametrize("title", [" ", "", "Owls", "\nOwls"])
@pytest.mark.parametrize("surveys", ["1-1\n1-2\n1-3\n", ""])
def test_presences_title_may_be_blank(read, title, surveys):
    text = text_of("blank_title.pao").replace("\n \n", f"\n{title}\n")
    text = text.replace("1-1\n1-2\n1-3\n", surveys)
    assert read(text, "a.pao")["site"].tolist() == ["A", "B", "C", "D"]


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("numbered_site_covariates", ["Hab1", "Hab2", "Hab3"]),
        ("covariate_called_freq", ["Freq"]),
        ("coordinates", ["X", "Y of site"]),
    ],
)
def test_presences_site_covariates_stay_so(name, columns):
    table = cl.read_survey(CASES / f"{name}.pao")
    assert list(table) == ["site", "visit", "y", *columns]
    assert table[columns[-1]].tolist() == np.repeat([1, 5, 3, 2], 3).tolist()
    formula = f"~ {columns[-1].removesuffix(' of site')}"
    for model in (
        cl.Occupancy(table, site="site", response="y", occupancy=f) for f in ("~1", formula)
    ):
        assert (model.observed.sum(), model.survey.notes) == (3, [])


def camtrap(observations, **options):
    return cl.histories(
        observations, CASES / "camtrap_deployments.csv", site="locationID", link="deploymentID",
        time="eventStart", start="deploymentStart", end="deploymentEnd", days=7,
        species="Vulpes vulpes", where={"observationLevel": "event"}, **options,
    )  # fmt: skip


def test_camtrap_dps_own_cautions_are_passed_on():
    with pytest.warns(cl.CaperlibWarning) as caught:
        camtrap(CASES / "camtrap_observations.csv")
    expected = [
        "'classificationProbability'",
        "'d3' are 'unclassified'",
        "'timestampIssues' in row 3",
    ]
    assert all(words in str(own.message) for words, own in zip(expected, caught, strict=True))


def test_a_threshold_keeps_a_persons_label_which_has_no_probability():
    records = pd.read_csv(CASES / "camtrap_observations.csv")[:2]
    records.loc[0, "classificationProbability"] = np.nan
    with pytest.warns(cl.CaperlibWarning, match="timestampIssues"):
        visits = camtrap(records, at_least={"classificationProbability": 0.8})
    assert visits["detected"].tolist() == [1, 0, 0, 0, 0, 0]


def test_a_count_of_groups_is_not_read_on_into_the_next_comment(read):
    table = read("/* 2 groups */\n/* oak */ 0110 2 0;\n/* elm */ 1000 0 1;", "a.inp")
    assert table["group"].tolist() == [1, 2]
