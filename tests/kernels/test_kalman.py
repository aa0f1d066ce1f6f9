"""The Kalman kernel against the plain recursion, which the tests of `observation` check against dense laws."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_clpf import kernels
from pyro_clpf.observation.recursion import Problem, run_filter, run_smoother
from tests.helpers import assert_close_for, needs_kernels, with_gradients

pytestmark = needs_kernels
SIZES = {
    "series": st.sampled_from([1, 3, 4, 9, 70]),
    "rows": st.sampled_from([1, 2, 7]),
    "core": st.integers(1, 5),
    "others": st.integers(0, 4),
}


def problem(series, rows, core, others, columns=1, codes=(0, 1, 2, 3, 4), size=1.0):
    torch.manual_seed(0)

    def normal(*shape):  # not contiguous
        return torch.randn(series, *shape, dtype=torch.float64).movedim(0, -1)

    def covariance(n, *shape):
        root = normal(n, n, *shape)
        return torch.einsum("ij...,kj...->ik...", root, root)

    n, values = core + others, size * normal(columns, rows)
    known = torch.tensor(codes).double()[torch.randint(len(codes), (rows, series))]
    known[:, 1:2] = 0  # a channel that is never observed
    system = 0.5 * normal(core, core, rows), covariance(core, rows), normal(others, rows).square(), normal(n - 1, rows)
    data = normal(rows).square() + 0.01, values, values[0] + normal(rows).abs() + 0.1
    return Problem(*system, *data, normal(n, columns), covariance(n), known)


def filtered(given):
    """Covariances enter as their symmetric part, since the two versions read different halves."""
    leaves = [part.clone().requires_grad_() for part in given[:-1]]
    own = Problem(*leaves, given.codes)
    halves = {name: getattr(own, name) / 2 for name in ("added", "covariance")}
    return run_filter(own._replace(**{name: half + half.transpose(0, 1) for name, half in halves.items()})), leaves


@given(**SIZES, columns=st.integers(1, 3), size=st.sampled_from([1.0, 30.0]))
def test_filter_values_and_gradients(**sizes):
    compiled = with_gradients(*filtered(problem(**sizes)))
    with kernels.disabled():
        plain = with_gradients(*filtered(problem(**sizes)))
    for own, other in zip(compiled, plain, strict=True):
        torch.testing.assert_close(own, other, rtol=1e-5, atol=1e-6 * sizes["size"] ** 2)


@given(**SIZES)
def test_smoother(**sizes):
    own = problem(**sizes, codes=(0, 4))
    compiled = run_smoother(own)
    with kernels.disabled():
        assert_close_for(torch.float64, compiled, run_smoother(own))


def test_nan_stays_in_its_own_series(kernel_calls):
    own = problem(5, 3, 2, 1, codes=(4,))
    own.values[0, 0, 2] = torch.nan
    assert run_filter(own)[0][0, -1].isnan().tolist() == [False, False, True, False, False]
    assert kernel_calls == ["kalman_forward"]


def test_second_derivatives():
    own = problem(3, 3, 2, 1)

    def forecasts(noise):
        return run_filter(own._replace(noise=noise))[:2]

    assert torch.autograd.gradgradcheck(forecasts, (own.noise.requires_grad_(),))


def test_a_wrong_shape_never_reaches_the_kernel(kernel_calls):
    own = problem(3, 3, 2, 1)
    with pytest.raises(ValueError, match=r"shape \(3, 3\)"):
        run_filter(own._replace(noise=own.noise[:2]))
    assert kernel_calls == []
