import gc
import os

import matplotlib
import matplotlib.pyplot as plt
import pyro
import pytest
import torch
from hypothesis import settings

from pyro_clpf.families.trend import members, posterior
from pyro_clpf.kernels.library import Call
from pyro_clpf.prediction import holdout
from pyro_clpf.start import warped_process

matplotlib.use("Agg")
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def clean_slate():
    pyro.set_rng_seed(0)
    pyro.enable_validation(True)
    yield
    plt.close("all")


@pytest.fixture
def rough(monkeypatch):
    """The searches for a base stop after a few steps. For tests that assert nothing about how well it fits."""
    monkeypatch.setattr(warped_process, "_ITERATIONS", 5)
    monkeypatch.setattr(posterior, "_EVALUATIONS", 4)
    monkeypatch.setattr(members, "_EVALUATIONS", 2)


@pytest.fixture
def few_pieces(monkeypatch):
    """Families are compared on a quarter of the usual forecasts. For data on which one wins by far."""
    monkeypatch.setattr(holdout, "_PIECES", 16)


@pytest.fixture
def kernel_calls(monkeypatch):
    """The names of the kernels that a test runs."""
    names, run = [], Call.run
    monkeypatch.setattr(Call, "run", lambda self, name: (names.append(name), run(self, name))[1])
    return names


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all of torch, pandas and matplotlib
