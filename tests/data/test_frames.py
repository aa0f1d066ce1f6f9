import numpy as np
import pandas as pd
import pytest

from pyro_clpf import CLPF, Panel, log_likelihood
from tests.helpers import ragged, small

NAN = np.nan


def read(rows, **options):
    frame = pd.DataFrame(rows, columns=["id", "t", "a", "b"])
    return Panel.from_frame(frame, **{"id": "id", "time": "t", "values": ["a", "b"], **options})


def test_long_form_equals_wide_form():
    wide = ragged(missing=0.0, channels=2).to_frame()
    long = wide.melt(["id", "time"]).sample(frac=1, random_state=0)
    assert Panel.from_frame(long, id="id", time="time", channel="variable", values="value").to_frame().equals(wide)
    chosen = Panel.from_frame(long, id="id", time="time", channel="variable", values="value", channels=["x1", "new"])
    np.testing.assert_array_equal(chosen.flat_values, np.c_[wide.x1, np.full(len(wide), NAN)])


@pytest.mark.parametrize(("how", "expected"), [("mean", [2, 5]), ("first", [1, 5]), ("last", [3, 5])])
def test_duplicates(how, expected):
    rows = [(1, 0, 1.0, NAN), (1, -1, 9.0, 9.0), (1, 0, NAN, 5.0), (1, 0, 3.0, NAN)]
    assert read(rows, duplicates=how).values[0, 1].tolist() == expected
    assert read(rows[:3]).values[0, 1].tolist() == [1, 5]
    with pytest.raises(ValueError, match="Series 1 repeats the time 0 in channel 'a'.*duplicates="):
        read(rows)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(1, NAN, 1, 1)], {}, r"Row 0 \(series 1\) has a missing \(NaN\) time in column 't'"),
        ([(None, 0, 1, 1)], {}, "Row 0 has no entry in column 'id'"),
        ([(1, 0, 1, np.inf)], {}, "Series 1 has an infinite value in channel 'b'"),
        ([(1, 0, 1, 1)], {"values": ["c"]}, "no column 'c'"),
        ([], {}, "empty"),
        ([(1, 0, 1, 1), (1, 1, 1, 2)], {"values": "a", "covariates": "b"}, "'b' changes within series 1"),
    ],
)
def test_bad_frames_are_named(rows, options, message):
    with pytest.raises(ValueError, match=message):
        read(rows, **options)


def test_a_covariate_given_once_holds_for_its_series():
    panel = read([(1, 0, 1, None), (1, 1, 1, "f"), (2, 0, 1, None)], values="a", covariates="b")
    assert panel.covariate_columns["b"].tolist() == ["f", None]


def test_unknown_covariates_are_neutral_and_announced():
    clpf = small(ragged(3, covariates={"age": [10.0, 20, 30], "sex": ["f", "m", "f"]}))
    with pytest.warns(UserWarning, match="'(age|sex)' is (nan|x) in series 0") as caught:
        static = clpf.prepare(ragged(1, covariates={"sex": ["x"], "age": [NAN]})).static
    assert len(caught) == 2 and static.tolist() == [[0, 0, 0]]
    with pytest.raises(ValueError, match="needs the covariate 'age'"):
        log_likelihood(clpf, ragged(1))


def test_covariates_missing_in_training_get_a_flag():
    panel = ragged(3, covariates={"age": [10.0, NAN, 30]})
    assert CLPF.from_data(panel, warm_start=False).prepare(panel).static[:, 1].tolist() == [0, 1, 0]
