import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_clpf import Panel
from pyro_clpf.data.batching import chunks, split_uneven
from tests.helpers import ragged

NAN = np.nan


def test_padding_and_counts():
    panel = Panel([[2.0, 1.0, 3.0], [5.0]], [[[20, NAN], [10, 11], [NAN, NAN]], [[50, 51]]], ids=["a", "b"])
    assert panel.times.tolist() == [[1, 2, 3], [5, 5, 5]]
    np.testing.assert_array_equal(panel.values[:, :, 0], [[10, 20, NAN], [50, NAN, NAN]])
    assert (panel.num_observations, panel.num_values, panel.values.dtype) == (3, 5, torch.float64)


def test_padded_tensors_and_shared_times_are_accepted():
    panel = ragged()
    again = Panel(panel.times, panel.values)
    np.testing.assert_array_equal(again.lengths, panel.lengths)
    np.testing.assert_array_equal(again.values, panel.values)
    assert Panel(torch.arange(3), torch.zeros(4, 3, 2)).times.tolist() == [[0, 1, 2]] * 4


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([[1.0, 1.0]], [[[1], [2]]], "'s' repeats the time 1"),
        ([[1.0, NAN]], [[[1], [2]]], "'s' has a time that is nan"),
        ([[1.0, 2.0]], [[[1], [np.inf]]], "'s' has an infinite value in channel 'x0'"),
        ([[1.0, 2.0]], [[1, 2]], "'s' has 2 times and values of shape"),
        ([[]], [np.zeros((0, 1))], "'s' is empty"),
        ([], [], "panel is empty"),
    ],
)
def test_bad_arrays_are_named(times, values, message):
    with pytest.raises(ValueError, match=message):
        Panel(times, values, ids=["s"])


def test_indexing_keeps_ids_and_covariates():
    panel = ragged(ids=list("abcde"), covariates={"age": [1, 2, 3, 4, 5]})
    part = panel[torch.tensor([3, 0])]
    assert (part.ids, part.covariates.age.tolist(), panel[1:3].ids) == (["d", "a"], [4, 1], ["b", "c"])
    np.testing.assert_array_equal(part.values[0, : panel.lengths[3]], panel.values[3, : panel.lengths[3]])
    assert pickle.loads(pickle.dumps(part)).to_frame().equals(part.to_frame())


def test_split_and_batches_use_each_series_once_and_repeat():
    panel = ragged(20)
    parts = panel.split(0.7, 0.1, 0.2, seed=0)
    assert [len(part) for part in parts] == [14, 2, 4]
    assert sorted(sum((part.ids for part in parts), [])) == panel.ids
    assert parts[0].ids == panel.split(0.7, 0.1, 0.2, seed=0)[0].ids != panel.split(0.7, 0.1, 0.2, seed=1)[0].ids
    assert [len(part) for part in ragged(3).split(0.8, 0.1, 0.1, seed=0)] == [1, 1, 1]
    batches = list(panel.batches(6, seed=0))
    assert sorted(map(len, batches)) == [2, 6, 6, 6] and sorted(sum((b.ids for b in batches), [])) == panel.ids
    with pytest.raises(ValueError, match="add up to 1"):
        panel.split(0.5, 0.2)


def test_windows_lose_nothing():
    panel = Panel([[0, 1, 2, 7, 8.0]], [np.arange(5.0)[:, None]], ids=["a"], covariates={"sex": ["f"]})
    cut = panel.windows(2)
    assert (cut.ids, cut.lengths.tolist()) == (["a:0", "a:1", "a:3", "a:4"], [2, 1, 1, 1])
    assert cut.to_frame().drop(columns="id").equals(panel.to_frame().drop(columns="id"))


def test_one_long_series_is_batched_alone():
    lengths = np.r_[np.full(63, 60), 3000]
    assert [len(part) for part in split_uneven(np.arange(64), lengths)] == [63, 1]
    assert len(split_uneven(np.arange(63), lengths)) == 1
    groups = chunks(lengths, 600, 100)
    assert sorted(np.concatenate(groups)) == list(range(64)) and max(map(len, groups)) == 10


TIME_TYPES = [
    lambda t: t,
    lambda t: t / 8,
    lambda t: pd.to_timedelta(t, unit="ms"),
    lambda t: pd.Timestamp("2024-03-30") + pd.to_timedelta(t, unit="ms"),
    lambda t: pd.Timestamp("2024-03-30", tz="Europe/Oslo") + pd.to_timedelta(t, unit="s"),
]


@given(
    st.dictionaries(
        st.text("ab07/$N", min_size=1, max_size=3),
        st.sets(st.integers(-(10**8), 10**8), min_size=1, max_size=4),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(TIME_TYPES),
    st.randoms(use_true_random=False),
)
def test_frame_round_trip(series, convert, random):
    rows = [
        (name, t, random.choice([NAN, random.random()]), len(name))
        for name in sorted(series)
        for t in sorted(series[name])
    ]
    frame = pd.DataFrame(rows, columns=["who", "when", "v", "c"]).astype({"c": float})
    frame["when"] = convert(frame["when"])
    shuffled = frame.iloc[random.sample(range(len(frame)), len(frame))]
    back = Panel.from_frame(shuffled, id="who", time="when", values=["v"], covariates=["c"]).to_frame()
    pd.testing.assert_frame_equal(back, frame)
