"""Records and deployments become occasions: the rules, one at a time, and the command."""

import json
import warnings
from pathlib import Path
from shlex import split

import pandas as pd
import pytest

import caperlib as cl
from caperlib.cli import main

pytestmark = pytest.mark.filterwarnings("error::caperlib.errors.CaperlibWarning")

CASES = Path(__file__).with_name("cases")
COLUMNS = {"site": "site", "time": "time", "start": "start", "end": "end"}
FLAGS = split("--site site --time time --start start --end end --species fox --days 7")
FORTNIGHT = ("A", "2023-06-01", "2023-06-15")
FOX = ("A", "fox", "2023-06-02 10:00")


def weeks(records=(FOX,), deployments=(FORTNIGHT,), extra=None, **options):
    records = pd.DataFrame(list(records), columns=["site", "species", "time"]).assign(**extra or {})
    names = ["site", "start", "end", "year", "camera"][: len(deployments[0])]
    deployments = pd.DataFrame(list(deployments), columns=names)
    return cl.histories(records, deployments, **COLUMNS | {"species": "fox", "days": 7} | options)


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def loglik(run):
    def loglik(file, site="site"):
        options = ["--site", site, "--response", "detected", "--method", "ml", "--json"]
        status, out, err = run("fit", "occupancy", file, *options)
        assert status == 0, err
        return json.loads(out)["loglik"]

    return loglik


@pytest.mark.parametrize("out", ["weeks.csv", "weeks.xlsx"])
def test_photographs_give_the_likelihood_of_a_separate_implementation(run, loglik, tmp_path, out):
    files = [CASES / "photos.csv", "--deployments", CASES / "deployments.csv"]
    status, _, err = run("histories", *files, *FLAGS, "--out", tmp_path / out)
    assert status == 0 and "Warning" not in err
    assert "Read 122 records" in err and "Left out 67" in err and "Counted 55" in err
    assert loglik(tmp_path / out) == pytest.approx(-68.344, abs=5e-4)


@pytest.mark.parametrize("suffix", [".txt", ".xlsx"])
def test_other_names_separators_and_spellings_give_the_same(run, loglik, tmp_path, suffix):
    names = {"site": "Station", "species": "Tierart", "time": "Zeit", "start": "von", "end": "bis"}
    for name, times in {"photos": ["time"], "deployments": ["start", "end"]}.items():
        table = pd.read_csv(CASES / f"{name}.csv", parse_dates=times).rename(columns=names)
        table["Station"] = table["Station"].str.replace("S", "0")
        path = tmp_path / f"{name}{suffix}"
        if suffix == ".xlsx":
            table.to_excel(path, index=False)
        else:
            text = table.to_csv(sep=";", index=False, date_format="%d.%m.%Y %H:%M")
            path.write_text(f"Füchse 2023\n{text}", encoding="cp1252")
    status, _, err = run(
        "histories", tmp_path / f"photos{suffix}", "--deployments", path,
        "--out", tmp_path / "w.csv",
        *split("--site station --time Zeit --start von --end bis --species Fox --days 7"),
    )  # fmt: skip
    assert status == 0, err
    assert "\n001," in (tmp_path / "w.csv").read_text(encoding="utf-8")
    assert loglik(tmp_path / "w.csv", "Station") == pytest.approx(-68.344, abs=5e-4)


def test_a_list_of_sightings_gets_its_zeros_from_the_visits(run, loglik, tmp_path):
    visits = cl.wide_to_long(cl.read_table(CASES / "clean.csv"), "site", "y").dropna(subset="y")
    visits.drop(columns="y").to_csv(tmp_path / "visits.csv", index=False)
    status, _, err = run(
        "histories", CASES / "sightings.csv", "--deployments", tmp_path / "visits.csv",
        "--site", "site", "--link", "visit", "--out", tmp_path / "filled.csv",
    )  # fmt: skip
    assert status == 0, err
    assert loglik(tmp_path / "filled.csv") == pytest.approx(-79.877, abs=5e-4)


def test_the_command_destroys_nothing(run, tmp_path):
    records, out = tmp_path / "photos.csv", tmp_path / "weeks.csv"
    records.write_bytes(original := (CASES / "photos.csv").read_bytes())
    out.write_text("mine", encoding="utf-8")
    command = ["histories", records, "--deployments", CASES / "deployments.csv", *FLAGS, "--out"]
    assert run(*command, out)[0] == run(*command, records, "--overwrite")[0] == 2
    assert run(*command, out / "below.csv")[0] == run(*command, tmp_path, "--overwrite")[0] == 2
    assert (out.read_text(encoding="utf-8"), records.read_bytes()) == ("mine", original)
    assert run(*command, out, "--overwrite")[0] == 0 and len(pd.read_csv(out)) == 172


def test_thresholds_conditions_and_two_time_columns_on_the_command_line(run, tmp_path):
    (tmp_path / "calls.csv").write_text(
        "site;Date;Time;label;Confidence;checked\n=A;2023-06-02;9:15 PM;owl;0,8;yes\n"
        "=A;2023-06-09;21:00;owl;0,799;yes\n=A;2023-06-10;21:00;owl;0,9;no\n",
        encoding="utf-8",
    )
    (tmp_path / "units.csv").write_text(
        "site,start,end\n=A,2023-06-01,2023-06-14\n", encoding="utf-8"
    )
    status, _, err = run(
        "histories", tmp_path / "calls.csv", "--deployments", tmp_path / "units.csv",
        *split("--site site --time Date --time Time --start start --end end --days 7 --last-day"),
        *split("--species owl --at-least confidence=0.8 --where checked=yes --out"),
        tmp_path / "out.csv",
    )  # fmt: skip
    assert status == 0, err
    assert (tmp_path / "out.csv").read_text(encoding="utf-8").split()[1:] == [
        "'=A,1,2023-06-01,7.0,1,1",
        "'=A,2,2023-06-08,7.0,0,0",
    ]


def test_deployments_merge_with_gaps_left_out_and_overlaps_counted_once():
    table = weeks(
        deployments=[
            ("A", "2023-06-22", "2023-06-27", 2023, "new"),
            ("A", "2023-06-01", "2023-06-05", 2023, "old"),
            ("A", "2023-06-03", "2023-06-08", 2023, "spare"),
        ]
    )
    assert table[["visit", "effort", "year"]].to_numpy().tolist() == [[1, 7, 2023], [4, 5, 2023]]
    notes = " ".join(table.attrs["notes"])
    assert "overlap at a site for 2 days" in notes and "differ within a site: 'camera'" in notes


def test_records_at_the_start_and_at_the_end_are_inside():
    times = ["2023-06-01 00:00", "2023-06-08 00:00", "2023-06-15 00:00"]
    assert weeks([("A", "fox", time) for time in times])["records"].tolist() == [1, 2]


def test_the_last_day_is_offered_and_then_ends_at_midnight():
    late = [FOX, ("A", "fox", "2023-06-14 23:59:59")]
    short = [("A", "2023-06-01", "2023-06-14")]
    with pytest.warns(cl.CaperlibWarning, match="--last-day"):
        assert weeks(late, short)["effort"].tolist() == [7, 6]
    with pytest.warns(cl.CaperlibWarning, match="outside their deployments: 1,"):
        table = weeks([*late, ("A", "fox", "2023-06-15")], short, last_day=True)
    assert table[["effort", "records"]].to_numpy().tolist() == [[7, 1], [7, 1]]


def test_years_are_questioned_and_seasons_start_afresh():
    years = [(*FORTNIGHT, 2023), ("A", "2024-06-06", "2024-06-13", 2024)]
    with pytest.warns(cl.CaperlibWarning, match="--season"):
        weeks(deployments=years)
    table = weeks([("A", "fox", "2024-06-09")], years, season="year")
    expected = [[2023, 1, 0], [2023, 2, 0], [2024, 1, 1]]
    assert table[["year", "visit", "detected"]].to_numpy().tolist() == expected


def test_an_origin_puts_sites_on_one_calendar():
    both = [FORTNIGHT, ("B", "2023-06-10", "2023-06-15")]
    assert weeks(deployments=both)["visit"].tolist() == [1, 2, 1]
    table = weeks(deployments=both, origin="2023-06-08")
    assert table[["visit", "effort"]].to_numpy().tolist() == [[1, 7], [2, 7], [2, 5]]


@pytest.mark.parametrize(
    "time",
    [
        "2023-06-08 21:47", "2023:06:08 21:47:40", "20230608_214740", "8 June 2023, 9:47\u202fPM",
        "2023-06-08T21:47:40.25", " 2023/6/8  21:47 ", "45085.9", 45085.9, "2023-06-07 24:00",
        pd.Timestamp("2023-06-08"), pd.Timestamp("2023-06-08").date(),
    ],
)  # fmt: skip
def test_spellings_of_a_time(time):
    assert weeks([("A", "fox", time)])["detected"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("time", "options", "detected"),
    [
        ("2023-06-07T22:30:00Z", {}, [0, 1]),
        ("2023-06-08 03:00 +0530", {}, [1, 0]),
        ("2023-06-07 19:30 UTC-3", {}, [0, 1]),
        (pd.Timestamp("2023-06-07 18:30", tz="America/New_York"), {}, [0, 1]),
        ("2023-06-07 23:30", {"timezone": "Europe/Paris"}, [1, 0]),
        ("2023-06-07 23:30", {"timezone": "+01:00"}, [0, 1]),
    ],
)
def test_time_zones_decide_the_occasion(time, options, detected):
    zoned = [("A", "2023-06-01T00:00+02:00", "2023-06-15T00:00+02:00")]
    assert weeks([("A", "fox", time)], zoned, **options)["detected"].tolist() == detected


def test_effort_is_time_elapsed_when_the_clocks_change():
    spring = [("A", "2023-03-20", "2023-03-27")]
    table = weeks([("A", "fox", "2023-03-21")], spring, timezone="Europe/Paris")
    assert table["effort"].tolist() == [pytest.approx(7 - 1 / 24)]
    assert table["date"].tolist() == [pd.Timestamp("2023-03-20")]


def test_labels_match_across_letter_case_and_types_and_it_is_said():
    table = weeks([("a ", "Fox", FOX[2]), FOX])
    notes = " ".join(table.attrs["notes"])
    assert table["records"].sum() == 2 and "Matched 'a'" in notes and "'Fox', 'fox'" in notes
    assert weeks([("7", *FOX[1:])], [(7.0, *FORTNIGHT[1:])])["records"].sum() == 1


def test_a_fault_in_a_record_of_another_species_blocks_nothing():
    assert weeks([FOX, ("A", "hare", "clock failed")])["detected"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"records": [FOX, ("A", "fox", "2000-01-01 00:04")]}, "outside.*: 1, of which 1 .*row 1"),
        ({"records": [FOX, ("A", "hare", "2023-07-01")]}, "outside.*: 1, of which 0"),
        ({"records": [FOX, ("Z9", *FOX[1:])]}, "match no deployment: 1, .*'Z9'"),
        ({"records": [FOX, (None, *FOX[1:])]}, "match no deployment"),
        ({"records": [FOX, ("A", "fox?", FOX[2])]}, r"also has 'fox\?'"),
        ({"records": [FOX, ("A", "hare", FOX[2])], "species": None}, "pooled.*--species"),
        ({"records": []}, "every occasion is a zero"),
        ({"records": [FOX, FOX], "extra": {"count": [1, 0]}}, "zero in 'count'"),
        ({"records": [FOX, FOX], "extra": {"Confidence": [0.1, 0.9]}}, "--at-least"),
        ({"extra": {"comment": "hare"}, "species": "hare"}, "in 'comment', not in 'species'"),
        ({"deployments": [("A", "2023-06-01", "2023-06-09")]}, r"log\(effort\)"),
        ({"deployments": [FORTNIGHT, ("a", *FORTNIGHT[1:])]}, "'A', 'a' were kept as separate"),
        ({"deployments": [FORTNIGHT, ("B", "2023-06-01", "2023-06-01")]}, "adds no effort"),
    ],
)
def test_doubts_are_said_aloud(options, message):
    with pytest.warns(cl.CaperlibWarning, match=message):
        weeks(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"species": "foxx"}, "Did you mean 'fox'"),
        ({"time": "stamp"}, "In the records: .*no column 'stamp'"),
        ({"days": None}, "Give days"),
        ({"days": 0}, "days must be"),
        ({"days": float("nan")}, "days must be"),
        ({"days": 2e-5, "deployments": [("A", "2023-06-01", "2123-06-01")]}, "Too many occasions"),
        ({"season": "site"}, "different columns"),
        ({"timezone": "Mars/Olympus"}, "no time zone"),
        ({"records": [("A", "fox", "2023-06-02T10:00Z")]}, "--timezone"),
        ({"records": [("A", "fox", "2023-03-26 02:30")], "timezone": "Europe/Paris"}, "skipped"),
        ({"records": [("A", "fox", "02/06/2023 10:00")]}, "--dates dmy"),
        ({"records": [("A", "fox", "06/13/2023")], "dates": "dmy"}, "not in the order"),
        ({"records": [("A", "fox", "06/13/2023"), ("A", "fox", "14/06/2023")]}, "another order"),
        ({"records": [("A", "fox", "2023-06-02 25:00")]}, "25:00' in row 0"),
        ({"records": [("A", "fox", "10:00")]}, "name both"),
        ({"records": [("A", "fox", "2022-06-02")]}, "None of the 1"),
        ({"deployments": [("A", "2023-06-01", None)]}, "deployments: Column 'end' has a blank"),
        ({"deployments": [("A", "2023-06-15", "2023-06-01")]}, "ends before it starts"),
        ({"deployments": [FORTNIGHT, ("", *FORTNIGHT[1:])]}, "'site' is blank in row 1"),
        ({"deployments": [(*FORTNIGHT, 1), (*FORTNIGHT, 2)], "season": "year"}, "overlap"),
        ({"extra": {"score": "high"}, "at_least": {"score": 0.5}}, "no number in row 0"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(cl.InputError, match=message):
        weeks(**options)


def test_a_visit_listed_twice_is_refused():
    visits = pd.DataFrame({"site": "A", "visit": [1, 1]})
    with pytest.raises(cl.InputError, match="row 1 repeats"):
        cl.histories(visits[:1], visits, site="site", link="visit")


def test_a_shared_column_that_is_no_key_is_not_taken_for_one():
    records = pd.DataFrame({"id": [1, 2], "time": "2023-06-02"})
    deployments = pd.DataFrame([(1, *FORTNIGHT)], columns=["id", "site", "start", "end"])
    with pytest.raises(cl.InputError, match="--link"):
        cl.histories(records, deployments, **COLUMNS, days=7)


def test_a_message_names_the_row_of_the_file(tmp_path):
    for title, row in {"": 3, "Foxes\n": 4}.items():
        path = tmp_path / "photos.csv"
        path.write_text(
            f"{title}site,species,time\nS01,fox,2023-06-02\nS01,fox,soon\n", encoding="utf-8"
        )
        with pytest.raises(cl.InputError, match=f"'soon' in row {row}"):
            cl.histories(path, CASES / "deployments.csv", **COLUMNS, species="fox", days=7)


def test_an_option_that_the_command_lacks_comes_with_a_way_out(tmp_path):
    path = tmp_path / "deployments.csv"
    path.write_text(
        (CASES / "deployments.csv").read_text(encoding="utf-8") + "Total,,\n", encoding="utf-8"
    )
    with pytest.raises(cl.InputError, match="totals.*cl.read_table.*alone as CSV"):
        cl.histories(CASES / "photos.csv", path, **COLUMNS, species="fox", days=7)


def test_both_tables_may_be_sheets_of_one_workbook(tmp_path):
    with pd.ExcelWriter(book := tmp_path / "survey.xlsx") as writer:
        for name in ("deployments", "photos"):
            pd.read_csv(CASES / f"{name}.csv").to_excel(writer, sheet_name=name, index=False)
    table = cl.histories(book, book, **COLUMNS, species="fox", days=7)
    assert (len(table), table["records"].sum()) == (172, 55)


def test_a_table_that_lost_its_time_zones_in_reading_is_refused(tmp_path):
    (path := tmp_path / "photos.csv").write_text(
        "site,time\nS01,2023-06-07T22:30:00Z\n", encoding="utf-8"
    )
    with pytest.raises(cl.InputError, match="lost its time zone"):
        cl.histories(cl.read_table(path), CASES / "deployments.csv", **COLUMNS, days=7)


@pytest.mark.parametrize("slip", ["foxx", "Foxes"])
def test_a_slip_in_the_name_is_questioned(slip):
    with pytest.warns(cl.CaperlibWarning, match=f"also has '{slip}'"):
        table = weeks([FOX, ("A", slip, "2023-06-10 10:00")])
    assert table["detected"].tolist() == [1, 0]
    weeks([("A", name, FOX[2]) for name in ("Roe deer", "Red deer")], species="Roe deer")


def test_a_second_column_of_species_is_questioned():
    records = [FOX, ("A", "badger", "2023-06-10 10:00")]
    with pytest.warns(cl.CaperlibWarning, match="'fox' in 'species2'"):
        weeks(records, extra={"species2": [None, "fox"]})
    weeks(records, extra={"common name": ["fox", "badger"]})


def test_a_column_of_outages_is_questioned_unless_it_is_the_end():
    records = pd.DataFrame([FOX], columns=["site", "species", "time"])
    cameras = pd.DataFrame({"site": ["A", "B"], "start": FORTNIGHT[1], "end": FORTNIGHT[2]})
    with pytest.warns(cl.CaperlibWarning, match="'Problem1_from' in row 1"):
        cl.histories(records, cameras.assign(Problem1_from=[None, "2023-06-03"]), **COLUMNS, days=7)
    cameras = cameras.assign(stopped=[None, FORTNIGHT[2]], failed=False)
    assert len(cl.histories(records, cameras, **COLUMNS, days=7)) == 4


@pytest.mark.parametrize("zero", ["0.0", "0,0", "No"])
def test_a_count_of_zero_is_questioned_in_any_spelling(zero):
    with pytest.warns(cl.CaperlibWarning, match="zero in 'count'"):
        weeks([FOX, FOX], extra={"count": ["1", zero]})


def test_a_blank_link_matches_no_deployment():
    records = pd.DataFrame({"card": ["c1", None], "time": "2023-06-02"})
    cameras = pd.DataFrame({"card": ["c1", None], "site": ["A", "B"]})
    cameras = cameras.assign(start=FORTNIGHT[1], end=FORTNIGHT[2])
    with pytest.warns(cl.CaperlibWarning, match="match no deployment: 1,"):
        assert cl.histories(records, cameras, **COLUMNS, days=7)["records"].sum() == 1
