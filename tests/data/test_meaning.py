import numpy as np
import pandas as pd
import pytest

import caperlib as cl
from caperlib.data.cells.conversion import as_covariate, as_labels, as_response


def one_column(*cells, sep=","):
    return f"site{sep}x\n" + "".join(f's{at}{sep}"{cell}"\n' for at, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        (one_column("1,234", "987"), "--decimal", {"decimal": "."}, 1234),
        (one_column("1,234", "987", sep=";"), "--decimal", {"decimal": ","}, 1.234),
        (one_column("1.234", "987", sep=";"), "--decimal", {"decimal": ","}, 1234),
        ("x;wind\n1.234;0,5\n987;1,5\n", "--decimal", {"decimal": "."}, 1.234),
        (one_column("03/04/2021"), "--dates mdy", {"dates": "dmy"}, pd.Timestamp("2021-04-03")),
        (one_column("21-04-18", "21-05-19"), "ymd", {"dates": "ymd"}, pd.Timestamp("2021-04-18")),
        (
            one_column("2021-03-04", "18/04/2021"),
            "swapped",
            {"dates": "dmy"},
            pd.Timestamp("2021-03-04"),
        ),
        (one_column("Pine", "pine", "pine"), "'Pine' in row 2", {"spellings": "merge"}, "pine"),
        (one_column("Pine", "pine", "pine"), "--spellings keep", {"spellings": "keep"}, "Pine"),
    ],
)
def test_a_doubt_is_named_on_use_and_settled_by_its_option(read, content, message, options, first):
    table = read(content)
    with pytest.raises(cl.InputError, match=message):
        as_covariate(table, "x")
    assert as_covariate(read(content, **options), "x")[0] == first


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "ca. 5", "#DIV/0!"], r"'ca. 5' in row 4 .*not a number.*and 1 more"),
        (["2021-04-18", "2021-04-19", "2021-04-31"], "'2021-04-31' in row 4 .*not a date"),
        (["18/04/2021", "19/04/2021", "04/20/2021"], "'04/20/2021' in row 4 .*another order"),
        (["18-Apr", "2-May"], "no year"),
        (["10 m", "20 m", "30 m", "40 m", "55 m"], "unit"),
    ],
)
def test_stray_cells_do_not_turn_a_measurement_into_categories(read, cells, message):
    with pytest.raises(cl.InputError, match=message):
        as_covariate(read(one_column(*cells)), "x")


def test_the_columns_of_one_wide_variable_settle_each_other(read):
    table = read("date.1;date.2;x.1;x.2\n03/04/2021;18/04/2021;1.234;1.234,5\n")
    assert table["date.1"][0] == pd.Timestamp("2021-04-03")
    assert table["x.1"][0] == 1234


def test_ordinary_labels_and_padded_numbers_pass(read):
    for labels in (
        ["no", "no", "light"],
        ["None", "low"],
        ["F", "F"],
        ["1a", "2b"],
        ["1-5", "6-10"],
    ):
        assert as_covariate(read(one_column(*labels)), "x").tolist() == labels
    assert as_covariate(read(one_column("04", "10")), "x").tolist() == [4, 10]


def test_labels_that_became_one_number_are_caught(read):
    content = one_column("1.1", "1.10")
    with pytest.raises(cl.InputError, match="both 1.1 and 1.10"):
        as_labels(read(content), "x")
    assert as_labels(read(content, text="x"), "x").tolist() == ["1.1", "1.10"]


def test_detections_in_words(read):
    table = read(one_column("Yes", "n", "TRUE", "0", "-", "present", "1.0"))
    np.testing.assert_array_equal(as_response(table, "x", binary=True), [1, 0, 1, 0, np.nan, 1, 1])


@pytest.mark.parametrize(
    ("cell", "binary"), [("3+", False), ("-1", False), ("2.5", False), ("2", True)]
)
def test_a_bad_response_is_named_with_its_row(read, cell, binary):
    with pytest.raises(cl.InputError, match=r"row 3 of the file has .*\(and 1 more\)"):
        as_response(read(one_column("1", cell, "0", cell)), "x", binary=binary)


def test_a_code_for_missing_is_questioned_but_a_real_value_is_not(read, recwarn):
    as_covariate(read(one_column("999", "650", "820", "410")), "x")
    assert not recwarn
    with pytest.warns(cl.CaperlibWarning, match="-999 in row 2.*--na -999"):
        as_covariate(read(one_column("-999", "650", "820", "410")), "x")


def test_dates_that_run_over_new_year_are_questioned(read, recwarn):
    as_covariate(read(one_column("2020-04-20", "2021-04-02", "2021-09-05")), "x")
    assert not recwarn
    with pytest.warns(cl.CaperlibWarning, match="New Year"):
        as_covariate(read(one_column("2020-12-20", "2021-01-05")), "x")


def test_a_time_is_read_alike_alone_and_after_a_date(read):
    for time in ("17:30", "5:30 PM", "5:30 p.m.", "17:30:00,0"):
        assert as_covariate(read(one_column(time)), "x")[0] == 17.5
        assert read(one_column(f"2021-04-18 {time}"))["x"][0] == pd.Timestamp("2021-04-18 17:30")
    for label in ("05:30-06:00", "2021-04-18 45:30"):
        assert as_covariate(read(one_column(label)), "x")[0] == label
