"""What is particular to the scout in machine code. `test_scout.py` tests what it solves."""

import gc
import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import pnup_ppl as pnup
from pnup_ppl.native import code
from pnup_ppl.native.machine import Target, assembly
from pnup_ppl.solvers.native_loop import cache, kernel, linear
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.timing import read_timing

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]

TS = np.linspace(0, 5, 6)
RATES = np.geomspace(0.1, 1e5, 21)[:, None]
"""The slow nodes take explicit steps, and the fast ones turn out stiff."""


def pursuit(t, y, k):
    return jnp.array([-k * (y[0] - jnp.cos(t)), jnp.where(y[0] > 0.5, y[0], -y[1])])


def solve_nodes(f, y0, inputs):
    problem = define_problem(f, y0, read_timing(TS, None, ()), dist.LogNormal(0, 1))
    return pnup.Classical().solve(problem, inputs)


@pytest.fixture
def kernels(monkeypatch):
    """The kernels that are kept, beginning with none."""
    monkeypatch.setattr(cache, "_KEPT", type(cache._KEPT)())
    return cache._KEPT


def test_a_solution_depends_neither_on_its_neighbours_nor_on_the_width(kernels, monkeypatch):
    together = solve_nodes(pursuit, np.zeros(2), RATES)
    assert together.stiff.any() and not together.stiff.all()
    order = np.random.default_rng(0).permutation(len(RATES))
    assert_array_equal(solve_nodes(pursuit, np.zeros(2), RATES[order]).mean, together.mean[order])
    assert_array_equal(solve_nodes(pursuit, np.zeros(2), RATES[-1:]).mean, together.mean[-1:])

    kernels.clear()
    monkeypatch.setattr(Target, "width", 2)
    narrow = solve_nodes(pursuit, np.zeros(2), RATES)
    assert [x.code.width for x in kernels.values()] == [2]
    assert_array_equal(narrow.num_steps, together.num_steps)
    assert_allclose(narrow.mean, together.mean, rtol=1e-9, atol=1e-12)


def test_the_loop_and_its_stiff_steps_are_generated_for_arm(kernels, monkeypatch):
    arm, modules = Target("aarch64-unknown-linux-gnu", "neoverse-n1", ""), []
    monkeypatch.setattr(code, "host", lambda: arm)
    for module in (kernel, linear):
        monkeypatch.setattr(module, "compile_text", modules.append)
    ode = define_problem(pursuit, np.zeros(2), read_timing(TS, None, ()), dist.LogNormal(0, 1)).ode
    built, _ = cache.kernel_for(kernel.Kernel, ode, kernel.Variant(1, True, False, None))
    built._loop.systems.compile()
    assert len(modules) == 3
    for text in modules:
        assert re.search(r"\sfm(ul|la|ls)\s+v\d+\.2d", assembly(text, arm))


def by_fft(y):
    return jnp.fft.irfft(jnp.fft.rfft(y) * -(jnp.arange(5.0) ** 2), 8)


def by_callback(y):
    return jax.pure_callback(lambda y: y @ BY_FFT.T, y, y, vmap_method="expand_dims")


def by_a_large_product(y):
    wide = np.linalg.qr(np.random.default_rng(0).normal(size=(20_000, 8)))[0]
    return wide.T @ (wide @ (BY_FFT @ y))


BY_FFT = np.fft.irfft(np.fft.rfft(np.eye(8)) * -(np.arange(5.0) ** 2), 8)


@pytest.mark.parametrize("operator", [by_fft, by_callback, by_a_large_product])
def test_what_is_not_lowered_is_called_from_the_same_loop(operator, kernels):
    y0, rates = np.arange(8.0) ** 2, np.geomspace(0.01, 0.3, 11)
    solutions = solve_nodes(lambda t, y, k: k * operator(y), y0, rates[:, None])
    assert [len(x.functions.call_outs) for x in kernels.values()] == [1]
    exact = expm(BY_FFT * rates[:, None, None, None] * TS[:, None, None]) @ y0
    assert_allclose(solutions.mean, exact, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("is_called_out", [False, True])
def test_a_stiff_system_with_a_full_jacobian(is_called_out, monkeypatch):
    """Without a plan for the decomposition, LAPACK takes it."""
    monkeypatch.setattr(linear, "plan_elimination", lambda pattern: None)
    y0, rates = np.arange(8.0) ** 2, np.array([0.01, 1e3, 1e4])

    def f(t, y, k):
        return k * (by_fft(y) if is_called_out else BY_FFT @ y) - y

    solutions = solve_nodes(f, y0, rates[:, None])
    assert_array_equal(solutions.stiff, [False, True, True])
    exact = expm((BY_FFT * rates[:, None, None, None] - np.eye(8)) * TS[:, None, None]) @ y0
    assert_allclose(solutions.mean, exact, rtol=1e-5, atol=1e-5)


def test_new_doses_times_and_constants_compile_nothing(compilations):
    def last_value(k, amount, times, end):
        solver = pnup.Classical(jumps=pnup.Jump(times, amount))
        got = pnup.solve(lambda t, y, p: -k * y, 0.0, [0, end], solver=solver).mean[-1]
        assert_allclose(got, amount * np.exp(-k * (end - times)).sum(), rtol=1e-5)

    last_value(0.3, 100.0, np.arange(7.0), 7.5)
    compilations.clear()
    last_value(0.3, 250.0, np.arange(7.0), 7.5)
    last_value(0.3, 100.0, np.arange(7.0) + 0.25, 7.5)
    last_value(0.3, 100.0, np.arange(365.0), 365.5)
    last_value(0.7, 100.0, np.arange(7.0), 9.0)
    assert not compilations


def test_the_kernel_of_a_model_that_is_no_longer_used_is_freed(kernels, monkeypatch):
    monkeypatch.setattr(cache, "MOST_KEPT", 2)

    def solve(power):
        got = pnup.solve(lambda t, y, p: -(y**power), 1.0, [0, 1.0], solver=pnup.Classical())
        assert_allclose(got.mean[-1], power ** (-1 / (power - 1)), rtol=1e-5)
        return weakref.ref(next(reversed(kernels.values()))._machine_code)

    often_used, unused = solve(2), solve(3)
    solve(2)
    solve(4)
    gc.collect()
    assert often_used() is not None
    assert unused() is None
