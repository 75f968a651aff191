"""A solve as a custom call of XLA and as a host callback, and what its derivative passes."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pnup_ppl as pnup
from pnup_ppl.native import call_frame
from pnup_ppl.solvers.native_loop import by_callback, linear, tape
from tests.execution.processes import run_script
from tests.solvers.sensitivities.test_accuracy import assert_same_jacobian, solve  # noqa: F401
from tests.support import TS, slow
from tests.system.test_sparsity import COVERED, EXACT

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]

FIELDS = {
    "lowered": lambda t, y, p: -p[0] * y + p[1] * jnp.roll(y, 1),
    "called out": lambda t, y, p: (
        -p[0] * y + p[1] * jnp.fft.irfft(jnp.fft.rfft(y) * np.array([1, -1]))
    ),
}


def exact(x):
    """Both fields couple two states."""
    together, apart = (jnp.exp((sign * x[1] - x[0]) * TS) * x[2] / 2 for sign in (1, -1))
    return jnp.stack([together + apart, together - apart], axis=1)


def test_this_jaxlib_has_a_known_call_frame():
    assert call_frame.layout().version in call_frame.KNOWN_VERSIONS


@pytest.mark.version_dependent
@pytest.mark.parametrize("name", ["lowered", slow("called out")])
def test_an_unknown_version_takes_a_callback_with_the_same_numbers(solve, name, monkeypatch):  # noqa: F811
    def compiled():
        function = jax.jacrev(lambda x: solve(FIELDS[name], [x[2], 0.0], TS, x))
        return jax.jit(jax.vmap(function)).lower(points)

    points = np.array([[1.0, 0.3, 2], [1e5, 1e5 - 1, 1]])
    direct = compiled()
    monkeypatch.setattr(call_frame, "KNOWN_VERSIONS", frozenset())
    monkeypatch.setattr(call_frame, "layout", call_frame.layout.__wrapped__)
    indirect = compiled()
    assert ["@pnup_ppl_" in x.as_text() for x in (direct, indirect)] == [True, False]
    assert ["callback" in x.as_text() for x in (direct, indirect)] == [False, True]

    found, expected = direct.compile()(points), jax.vmap(jax.jacfwd(exact))(points)
    assert_allclose(found, expected, atol=1e-5)
    if name == "lowered":
        assert_array_equal(indirect.compile()(points), found)
    else:  # XLA may round differently for another number of lanes.
        assert_allclose(indirect.compile()(points), found, atol=1e-9)


def test_a_device_that_is_no_cpu_gets_a_callback(monkeypatch):
    """JAX lowers a callback only for a device that is present, so a stand-in takes its place."""
    calls = []

    def call_back(function, types, tables):
        calls.append(function)
        return [jnp.zeros(x.shape) for x in types]

    monkeypatch.setattr(by_callback, "call_back", call_back)
    last = lambda k: pnup.ode("y", lambda t, y, k: -k * y, 1.0, TS, k).mean[-1]  # noqa: E731
    text = jax.jit(jax.grad(last)).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    assert len(calls) == 1
    assert "@pnup_ppl_" not in text


SCRIPT = """
import os, jax, jax.numpy as jnp, numpy as np
import pnup_ppl as pnup
def slope(f):
    solver = pnup.Classical(gradient="reverse")
    last = lambda k: pnup.solve(f, np.ones(2), [0, 1], k, solver=solver).mean[-1, 0]
    return jax.jit(jax.grad(last))(1.0)
"""


@pytest.mark.slow
@pytest.mark.version_dependent
def test_the_cache_on_disk_serves_another_process_and_never_another_model(tmp_path):
    script = """
    hits = []
    jax.monitoring.register_event_listener(lambda event, **_: hits.append(event))
    models = [(lambda t, y, k: -k * y, -np.exp(-1)), (lambda t, y, k: k * y, np.e)]
    for f, truth in models[:: int(os.environ["ORDER"])]:
        np.testing.assert_allclose(slope(f), truth, rtol=1e-5)
    print(any(event.endswith("cache_misses") for event in hits))
    """
    environment = {"JAX_ENABLE_X64": "1", "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    runs = [run_script(SCRIPT, script, ORDER=order, **environment) for order in ("1", "-1")]
    assert [x.stdout.strip() for x in runs] == ["True", "False"], [x.stderr for x in runs]


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs affinities")
def test_a_callback_does_not_deadlock_on_one_core():
    script = """
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    pnup.native.call_frame.layout = lambda: None
    wide = np.linalg.qr(np.random.default_rng(0).normal(size=(20_000, 2)))[0]
    found = slope(lambda t, y, k: -k * wide.T @ (wide @ y))
    np.testing.assert_allclose(found, -np.exp(-1), rtol=1e-5)
    """
    process = run_script(SCRIPT, script, JAX_ENABLE_X64="1")
    assert process.returncode == 0, process.stderr


@pytest.mark.slow
def test_a_stiff_system_whose_matrix_goes_to_lapack(solve, monkeypatch):  # noqa: F811
    monkeypatch.setattr(linear, "plan_elimination", lambda pattern: None)
    field = lambda t, y, p: p[1] * y[::-1] - p[0] * y  # noqa: E731
    assert_same_jacobian(lambda x: solve(field, [x[2], 0.0], TS, x), exact, [1e5, 1e5 - 1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("name", [*EXACT, *COVERED])
def test_both_modes_pass_through_every_kind_of_operation(solve, name):  # noqa: F811
    """Half of the states stand still, and the others grow by a function of those and of p."""
    function = (EXACT | COVERED)[name]
    x = np.random.default_rng(0).normal(size=12)

    def field(t, y, p):
        return jnp.concatenate([jnp.zeros(6), function(y[:6] * jnp.exp(p)) + function(p)])

    def solved(x):
        return solve(field, jnp.concatenate([x[:6], jnp.zeros(6)]), [0, 1.0], x[6:])[-1, 6:]

    assert_same_jacobian(solved, lambda x: field(0, x, x[6:])[6:], x, tolerance=1e-10)


@pytest.mark.slow
def test_subjects_whose_tapes_overflow_at_different_times(monkeypatch):
    """With short rings and too few checkpoints, each lane has its own replays."""
    monkeypatch.setattr(
        tape.TapeSize, "for_steps", lambda *_: tape.TapeSize(1024, checkpoints=5, spill=1)
    )
    ts, rates = np.linspace(0, 6, 200), np.geomspace(0.1, 1e3, 11)

    def total(x):
        field = lambda t, y, p: p[0] * (jnp.cos(t) - y) + jnp.where(t > p[1], 1.0, 0.0)  # noqa: E731
        with numpyro.plate("subjects", len(rates)):
            solver = pnup.Classical(rtol=1e-8, gradient="reverse")
            return pnup.ode("y", field, 0.0, ts, x, solver=solver).mean.sum()

    def exact_total(x):
        k, start = x[:, :1], x[:, 1:]
        forced = k * (k * (jnp.cos(ts) - jnp.exp(-k * ts)) + jnp.sin(ts)) / (k**2 + 1)
        return (forced - jnp.expm1(-k * jnp.maximum(ts - start, 0)) / k).sum()

    x = np.column_stack([rates, np.linspace(1, 4, len(rates))])
    assert_allclose(
        jax.jit(jax.grad(total))(x) * x, jax.grad(exact_total)(x) * x, rtol=1e-5, atol=1e-6
    )


@pytest.mark.slow
def test_stiff_steps_are_replayed_too(monkeypatch):
    monkeypatch.setattr(
        tape.TapeSize, "for_steps", lambda *_: tape.TapeSize(128, checkpoints=3, spill=2)
    )

    def solved(x):
        solver = pnup.Classical(gradient="reverse")
        return pnup.solve(FIELDS["lowered"], [x[2], 0.0], TS, x, solver=solver).mean

    assert_same_jacobian(solved, exact, [1e5, 1e5 - 1, 1])


@pytest.mark.slow
def test_the_reverse_pass_through_a_steady_state(solve):  # noqa: F811
    def solved(x):
        field = lambda t, y, p: p[0] * jnp.where(t > 0.3, 2, 1) - p[1] * y  # noqa: E731
        return solve(field, pnup.SteadyState(0.0), TS, x)

    assert_same_jacobian(
        solved, lambda x: x[0] / x[1] * (2 - jnp.exp(-x[1] * jnp.maximum(TS - 0.3, 0))), [3, 2]
    )


def test_traced_times_of_either_direction_and_traced_integers():
    @jax.jit
    @jax.grad
    def slope(rates, ts, index):
        return pnup.ode("y", lambda t, y, _: -rates[index].sum() * y, 1.0, ts).mean[-1]

    for end in (2.0, -1.0):
        found = slope(np.array([0.1, 0.2, 0.3]), np.array([0, end]), np.array([0, 2]))
        assert_allclose(found, -end * np.exp(-0.4 * end) * np.array([1, 0, 1]), rtol=1e-5)


def test_what_differs_by_subject_but_cannot_move_gets_no_lane():
    def total(rates):
        with numpyro.plate("subjects", 5):
            params = {"rate": rates, "weight": np.arange(1.0, 6)}
            field = lambda t, y, p: -p["rate"] / p["weight"] * y  # noqa: E731
            return pnup.ode("y", field, np.arange(5.0), TS, params).mean[:, -1].sum()

    assert "5 nodes" in str(jax.make_jaxpr(jax.grad(total))(np.ones(5))).replace("15 nodes", "")
    weights = np.arange(1.0, 6)
    assert_allclose(
        jax.grad(total)(np.ones(5)), -2 * (weights - 1) / weights * np.exp(-2 / weights), rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_rate_that_is_a_sum_of_many_nested_functions():
    centres, ts = np.linspace(0, 2, 27), np.linspace(0, 2, 5)

    def solved(weights):
        def f(t, y, weights):
            return -y * (weights @ (jnp.exp(jnp.sin(t - centres)) * jnp.cos(t - centres)))

        solver = pnup.Classical(rtol=1e-9, gradient="reverse")
        return jnp.log(pnup.solve(f, 1.0, ts, weights, solver=solver).mean)

    exact = np.exp(np.sin(-centres)) - np.exp(np.sin(ts[:, None] - centres))
    found = jax.jacrev(solved)(np.full(27, 0.05))
    np.testing.assert_allclose(found, exact, atol=1e-6)
    found = jax.grad(lambda weights: solved(weights)[-1])(np.full(27, 0.05))
    np.testing.assert_allclose(found, exact[-1], atol=1e-6)
