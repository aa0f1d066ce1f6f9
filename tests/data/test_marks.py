"""Censoring, error bars, labels, inputs and doses in tables and panels."""

import io

import numpy as np
import pandas as pd
import pytest

from pyro_clpf import Panel, read_csv, read_nonmem

NAN = np.nan
ROLES = {"inputs": ["rate", "diet"], "doses": ["amt"], "errors": {"y": "err"}}
RECORD = pd.DataFrame(
    {
        "id": 1,
        "t": [0.0, 1, 1, 2, 3, 4],
        "y": ["<0.5", None, "2", None, ">9", "3"],
        "err": [NAN, NAN, 0.1, NAN, NAN, 0.2],
        "rate": [5, NAN, NAN, 7, NAN, NAN],
        "diet": ["a", None, None, None, "b", None],
        "amt": [NAN, 10, 5, NAN, NAN, 1],
    }
)


def table(frame, **options):
    return Panel.from_frame(frame, **{"id": "id", "time": "t", "values": ["y"], **options})


def test_a_record_goes_into_a_panel_and_comes_back():
    frame = table(RECORD, **ROLES).to_frame()
    np.testing.assert_array_equal(frame.y, [0.5, 2, NAN, 9, 3])
    assert frame.y_censored.tolist() == [1, 0, 0, -1, 0] and frame.amt.fillna(0).tolist() == [0, 15, 0, 0, 1]
    pd.testing.assert_frame_equal(
        table(frame, **ROLES, censored={"y": "y_censored"}).to_frame(), frame, check_like=True
    )


def test_long_form_gives_the_same_panel():
    wide = RECORD[["id", "t", "y", "rate", "amt"]]
    long = wide.melt(["id", "t"]).dropna()
    roles = {"inputs": ["rate"], "doses": ["amt"]}
    found = table(long, values="value", channel="variable", **roles).to_frame()
    pd.testing.assert_frame_equal(found, table(wide, **roles).to_frame(), check_like=True)


def test_parts_carry_an_inputs_current_value():
    panel = table(RECORD, **ROLES)
    late = panel.select_rows(panel.times >= 3).to_frame()
    assert (late.rate[0], late.diet[0], late.y_censored[0], late.err[1]) == (7, "b", -1, 0.2)
    assert panel.windows(1.5).to_frame().groupby("id").head(1).rate.tolist() == [5, 7, 7]
    hidden = panel.hide_values(panel.times > 2)
    assert hidden.num_values == 2 and hidden.to_frame().y_censored.tolist() == [1, 0, 0, 0, 0]
    np.testing.assert_array_equal(hidden.marks["doses", "amt"], panel.marks["doses", "amt"])


@pytest.mark.parametrize(("cell", "value", "side"), [("< 0,5", 0.5, 1), ("≤20", 20, 1), (">=3,5", 3.5, -1)])
def test_censored_cells(cell, value, side):
    text = f"id;t;y\n1;0;{cell}\n1;1;7,25\n"
    frame = read_csv(io.BytesIO(text.encode()), id="id", time="t", values=["y"]).to_frame()
    assert frame.y.tolist() == [value, 7.25] and frame.y_censored.tolist() == [side, 0]


def test_words_need_their_limit():
    frame = pd.DataFrame({"id": 1, "t": [0, 1, 2], "y": ["Low", "90", "High"]})
    with pytest.raises(ValueError, match="limits="):
        table(frame)
    assert table(frame, limits={"Low": "<40", "High": ">400"}).flat_values[:, 0].tolist() == [40, 90, 400]


@pytest.mark.parametrize(
    "column",
    [pd.Categorical(["mild", "none", "bad"], ["none", "mild", "bad"], True), [True, False, True], ["yes", "no", "yes"]],
)
def test_labels_come_back(column):
    panel = table(pd.DataFrame({"id": 1, "t": [0, 1, 2], "y": column}))
    assert panel.flat_values[:2, 0].tolist() == [1, 0] and panel.to_frame().y.tolist() == list(column)


def test_bad_marks_name_their_place():
    with pytest.raises(ValueError, match="-0.1 for channel 'y' in series 1 at time 1"):
        table(RECORD.assign(err=-RECORD.err), **ROLES)
    with pytest.raises(ValueError, match="inputs"):
        table(RECORD, covariates=["rate"])


def nonmem(text, **options):
    return read_nonmem(io.BytesIO(text.encode()), **options).to_frame()


def test_nonmem_dose_rows_are_no_measurements():
    frame = nonmem("ID TIME AMT WGT DV\n1 0. 25.0 1.4 0\n1 2.0 0 1.4 17.3\n1 12.5 3.5 1.4 0\n", covariates=["WGT"])
    np.testing.assert_array_equal(frame.DV, [NAN, 17.3, NAN])
    assert frame.AMT.fillna(0).tolist() == [25, 0, 3.5] and frame.WGT.tolist() == [1.4] * 3


def test_nonmem_infusions_repeats_channels_and_censoring():
    rows = [
        "1,0,100,50,1,12,.,1,1,.,0",
        "1,1,.,.,.,.,4.5,0,0,1,0",
        "1,1,.,.,.,.,80,0,0,2,0",
        "1,20,.,.,.,.,0.1,0,0,1,1",
    ]
    frame = nonmem("\n".join(["ID,TIME,AMT,RATE,ADDL,II,DV,EVID,MDV,DVID,BLQ", *rows, "1,21,.,.,.,.,7,0,1,1,0"]))
    frame = frame.set_index("TIME")
    assert frame.RATE.ffill()[[0, 1, 2, 12, 14, 20]].tolist() == [50, 50, 0, 50, 0, 0]
    assert frame.DV_1.dropna().to_dict() == {1: 4.5, 20: 0.1} and frame.DV_2.dropna().to_dict() == {1: 80}
    assert frame.DV_1_CENS[20] == 1 and frame.DV_1_CENS.sum() == 1


@pytest.mark.parametrize(("column", "cell"), [("SS", 1), ("EVID", 7), ("RATE", -2), ("ADDL", 3)])
def test_nonmem_refuses_what_it_does_not_support(column, cell):
    text = f"ID,TIME,AMT,DV,{column}\n1,0,10,.,{{}}\n1,1,.,2,0\n"
    with pytest.raises(ValueError, match=column):
        nonmem(text.format(cell))
    assert len(nonmem(text.format(int(column == "EVID")))) == 2
