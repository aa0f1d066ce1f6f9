import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyro_clpf import read_csv

CLEAN = "id,t,a,µg\n007,0.5,1234.5,2\n007,1.5,,0.25\n7,0,-3,4\nNA,2,5,\n"
EXPECTED = [["007", 0.5, 1234.5, 2], ["007", 1.5, np.nan, 0.25], ["7", 0, -3, 4], ["NA", 2, 5, np.nan]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return read_csv(io.BytesIO(content), **{"id": "id", "time": "t", "values": ["a"], **options})


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "tab": CLEAN.replace(",", "\t"),
    "whitespace": "  " + CLEAN.replace(",,", ",.,").replace(",\n", ",NA\n").replace(",", "   "),
    "decimal comma": EUROPEAN,
    "thousands point": EUROPEAN.replace("1234", "1.234"),
    "thousands comma": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands space": EUROPEAN.replace("1234", "1\u00a0234"),
    "titles": 'Lab "export, 2024\n# columns: id, t, a, µg\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n7", "\n\n,,,\n7") + "\n\n",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators below": CLEAN.replace("\n", ",\n").replace("g,\n", "g\n"),
    "header spelling": CLEAN.replace("id,t,a", " ID , T,A "),
    "padded cells": CLEAN.replace(",", " , "),
    "markers": CLEAN.replace(",,", ",N/A,").replace(",\n", ",.\n"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore:.*is not Unicode")
def test_every_form_gives_the_same_panel(form):
    expected = pd.DataFrame(EXPECTED, columns=["id", "t", "a", "µg"])
    pd.testing.assert_frame_equal(read(FORMS[form], values=["a", "µg"]).to_frame(), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\nid,t,a\n1,0,2\n\n1,1,~0.5\n", "Row 5 of column 'a' holds '~0.5'.*na_values"),
        ("id;t;a\n1;0;1.234\n1;1;2.500\n", "'1.234'.*decimal="),
        ('id,t,a\n1,0,"1,234"\n', "'1,234'.*decimal="),
        ("id;t;a\n1;0;1,5\n1;1;2,5\n1;2;2.5\n", "Row 4 of column 'a' holds '2.5'"),
        ("id,t,a\n1,0,1\n1,1,2,5\n", "Row 3 .* has 4 cells"),
        ("id t a b\n1 0 1 2\n1 1 2\n", "Row 3 .* has 3 cells"),
        ("id,t,a\n1,01/02/2024,1\n1,03/02/2024,1\n", "dayfirst"),
        ("id,t,a\n1,13/02/2024,1\n1,02/13/2024,1\n", "not a time"),
        ("id,t,a\n1,2024-01-02,1\n1,2024-13-02,1\n", "Row 3 .* not a time"),
        ("id,t,a\n1,20240131,1\n1,20240201,1\n", "time_format"),
        ("id,t,a\n1,2024-01-01T00:00Z,1\n1,2024-01-02T00:00,1\n", "with and without a time zone"),
        ("id,t,a,a\n1,0,1,2\n", "2 columns are called 'a'"),
        ("id,time,a\n1,0,1\n", r"no header with the columns \['t'\]"),
        ("id,t,a\n近啊慧浩,0,1\n".encode("gbk"), "Pass encoding="),
        ("id,t,a\nZoë Müller-Ødegård,0,1\n".encode() + b"\xe9,0,1\n", "not valid utf-8"),
        ("id,t,a\n", "empty"),
        ("", "empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
    ],
)
def test_doubt_is_an_error(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_arguments_settle_doubt():
    text = "id;t;a\n1;0;1.234\n1;1;-1\n"
    np.testing.assert_array_equal(read(text, decimal=",", na_values=-1).flat_values[:, 0], [1234, np.nan])
    assert read(text, decimal=".").flat_values[:, 0].tolist() == [1.234, -1]
    assert read("id,t,a\n-1,-1,-1.0\n", na_values=[-1]).to_frame().fillna(0).values.tolist() == [[-1, -1, 0]]


def test_late_rows_can_settle_the_decimal_mark():
    text = "id;t;a\n" + "".join(f"1;{t};5\n" for t in range(600)) + "1;600;1.234\n1;601;2,5\n"
    assert read(text).flat_values[-2:, 0].tolist() == [1234, 2.5]


def test_guesses_and_short_rows_are_announced():
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert read("id,t,a\nZoë,0,1\n".encode("cp1252")).ids == ["Zoë"]
    assert read("id,t,a\nЖанна,0,1\n".encode("cp1251"), encoding="cp1251").ids == ["Жанна"]
    with pytest.warns(UserWarning, match="Row 3 .* fewer cells"):
        read("id,t,a\n1,0,1\n1,1\n")


@pytest.mark.parametrize(
    ("cells", "options", "first", "gap"),
    [
        (["2024-02-01", "2024-02-03 12:00"], {}, pd.Timestamp("2024-02-01"), 60 * 3600),
        (["01.02.2024", "13.02.2024"], {}, pd.Timestamp("2024-02-01"), 12 * 86400),
        (["2/1/2024 1:30 PM", "2/13/2024 1:30 AM"], {}, pd.Timestamp("2024-02-01 13:30"), 11.5 * 86400),
        (["01/02/2024", "02/02/2024"], {"dayfirst": True}, pd.Timestamp("2024-02-01"), 86400),
        (["01/02/24", "02/02/24"], {"dayfirst": False}, pd.Timestamp("2024-01-02"), 31 * 86400),
        (["1 Feb 2024", "2 Feb 2024"], {}, pd.Timestamp("2024-02-01"), 86400),
        (["20240131", "20240201"], {"time_format": "%Y%m%d"}, pd.Timestamp("2024-01-31"), 86400),
        (["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00"], {}, pd.Timestamp("2024-03-31T00:30Z"), 3600),
        (
            ["2024-03-31 01:30", "2024-03-31 03:30"],
            {"timezone": "Europe/Oslo"},
            pd.Timestamp("2024-03-31T00:30Z"),
            3600,
        ),
        (["1700000000", "1700000060"], {}, 1700000000, 60),
        (["1700000000000", "1700000000500"], {"time_unit": "ms"}, pd.Timestamp("2023-11-14 22:13:20"), 0.5),
        (["00:07", "47:30"], {}, pd.Timedelta(minutes=7), 47 * 3600 + 23 * 60),
        (["00:07", "47:30"], {"time_format": "MM:SS"}, pd.Timedelta(seconds=7), 47 * 60 + 23),
        (["0 days 01:00:00", "2 days 01:00:00"], {}, pd.Timedelta(hours=1), 2 * 86400),
    ],
)
def test_times(cells, options, first, gap):
    panel = read("id,t,a\n" + "".join(f"1,{cell},1\n" for cell in cells), **options)
    assert panel.to_frame().t[0] == first and panel.times.diff().item() == gap


def test_a_repeated_local_hour_is_not_guessed():
    with pytest.raises(ValueError, match="Row 2 .* daylight-saving"):
        read("id,t,a\n1,2024-10-27 02:30,1\n", timezone="Europe/Oslo")


def test_dates_in_several_columns():
    panel = read("y,m,d,h,a\n2013,3,1,5,1\n", id=None, time=["y", "m", "d", "h"])
    assert panel.to_frame().time[0] == pd.Timestamp("2013-03-01 05:00")


@given(
    st.lists(st.one_of(st.none(), st.floats(-1e7, 1e7).map(lambda x: round(x, 2))), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (",", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["007", "NA", "a,b", 'é"', "1.0"]),
)
def test_what_pandas_writes_is_read_back(numbers, marks, encoding, end, name):
    frame = pd.DataFrame({"id": name, "t": np.arange(len(numbers)) + 0.5, "a": np.array(numbers, float)})
    text = frame.to_csv(index=False, sep=marks[0], decimal=marks[1], lineterminator=end)
    pd.testing.assert_frame_equal(read(text.encode(encoding)).to_frame(), frame)


def test_a_missing_channel_is_no_channel_but_sodium_is():
    text = "id,t,a,what,mg\n1,0,.,.,300\n1,1,NA,null,100\n1,2,7.5,drug,.\n1,2,140,Na,.\n"
    for doses in (["mg"], []):
        assert read(text, values="a", channel="what", doses=doses).channels == ["Na", "drug"]
    with pytest.raises(ValueError, match="Row 2 has no entry in column 'what'"):
        read("id,t,a,what\n1,0,5,.\n1,1,6,x\n", values="a", channel="what")
    with pytest.raises(ValueError, match="Row 2 has no entry in column 'id'"):
        read("id,t,a\n.,0,5\n1,1,6\n")


@pytest.mark.parametrize(
    ("column", "options"), [("id", {}), ("what", {"channel": "what"}), ("sex", {"covariates": "sex"})]
)
def test_labels_that_differ_only_in_case(column, options):
    frame = pd.DataFrame({"id": ["x", "y"], "t": 0, "a": [1, 2], "what": "z", "sex": "f", column: ["Ann", "ANN"]})
    with pytest.warns(UserWarning, match=f"Column '{column}' holds both '(Ann|ANN)' and"):
        read(frame.to_csv(index=False), **options)


def test_a_column_of_remarks():
    text = "id,t,r,a\n1,0,,2.3\n1,1,<,0.4\n1,2,>=,9\n1,3,E,1.8\n"
    with pytest.raises(ValueError, match="Row 5 of column 'r' holds 'E'.*values that were measured"):
        read(text, censored="r")
    inline = read("id,t,a\n1,0,2.3\n1,1,<0.4\n1,2,>=9\n1,3,1.8\n")
    assert read(text, censored="r", na_values={"r": "E"}).marks["censored", "a"].tolist() == [0, 2, -1, 0]
    assert inline.marks["censored", "a"].tolist() == [0, 2, -1, 0]


def test_flags_after_numbers():
    text = "id;t;a;stage\n1b;0;5120 p;2a\n1b;1;: c;2a\n1b;2;1,5*;2a\n1b;3;<2 (e);2a\n1b;4;1e3;2a\n"
    with pytest.raises(ValueError, match="'5120 p'.*drop_flags=True"):
        read(text)
    panel = read(text, drop_flags=True, na_values=":", covariates="stage")
    np.testing.assert_array_equal(panel.flat_values[:, 0], [5120, np.nan, 1.5, 2, 1000])
    assert panel.ids == ["1b"] and panel.covariate_columns["stage"].tolist() == ["2a"]


@pytest.mark.parametrize(("row", "empty"), [("2020-03-02,", "clock"), (",06:15", "day")])
def test_an_empty_part_of_a_time_names_its_column(row, empty):
    with pytest.raises(ValueError, match=f"time in column '{empty}'"):
        read(f"day,clock,a\n2021-04-09,06:15,455\n{row},310\n", id=None, time=["day", "clock"])
