"""Smooth inputs that are far narrower than a step. Each delivers one unit, by its closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special

import pnup_ppl as pnup

SPAN = 1000.0
SOLVERS = pytest.mark.parametrize(
    "solver", [pnup.EK1, pnup.Classical], ids=["the filter", "the scout"]
)


def gaussian(t, centre, width):
    return jnp.exp(-(((t - centre) / width) ** 2)) / (width * np.sqrt(np.pi))


def transit(elapsed):
    x = 2000 * jnp.maximum(elapsed, 1e-30)
    return 2000 * jnp.exp(12 * jnp.log(x) - x - special.gammaln(13))


def shapes(t, y, p):
    """Each state collects a pulse of its own shape, and no two pulses are near each other."""
    centres, width = p["centres"], p["width"]
    u = (t - centres) / width
    return [
        gaussian(t, centres[0], width),
        (jax.nn.sigmoid(4 * u[1]) - jax.nn.sigmoid(4 * (u[1] - 1))) / width,
        1 / (1 + u[2] ** 8) * np.sinc(1 / 8) / (2 * width),
        jnp.where(u[3] ** 2 < 1, 0.5 / width, 0),
        jnp.exp(-((jnp.log(t / centres[4]) * centres[4] / width) ** 2)) / (width * np.sqrt(np.pi)),
        jax.scipy.stats.gamma.pdf(t, 12, centres[5], width),
    ]


@SOLVERS
@pytest.mark.parametrize("seed", range(4))
def test_a_pulse_of_any_shape_and_width_arrives(solver, seed):
    rng = np.random.default_rng(seed)
    centres = SPAN * (rng.permutation(6) + rng.uniform(0.2, 0.8, 6)) / 6
    params = {"centres": centres, "width": SPAN * 10.0 ** -(3.5 + seed)}
    found = pnup.solve(shapes, np.ones(6), [1.0, SPAN], params, solver=solver())
    np.testing.assert_allclose(found.mean[-1], 2, rtol=1e-4)


@SOLVERS
@pytest.mark.slow
def test_a_narrow_daily_peak_acts_on_a_state_at_rest(solver):
    def f(t, y, p):
        return -(jnp.cos(jnp.pi * (t - 0.4)) ** 10_000) * y

    each_day = special.beta(5000.5, 0.5) / np.pi
    found = pnup.solve(f, 1.0, [0, 32], solver=solver())
    np.testing.assert_allclose(found.mean[-1], np.exp(-32 * each_day), rtol=1e-4)


def test_a_window_that_a_wave_opens_is_never_missed():
    def f(t, y, p):
        return jnp.where(jnp.sin(2 * jnp.pi * t + 1) > 0.9999, 1.0, 0) + 0 * y

    found = pnup.solve(f, 1.0, [0, 64], solver=pnup.Classical())
    np.testing.assert_allclose(found.mean[-1], 1 + 64 * np.arccos(0.9999) / np.pi, rtol=1e-6)


@SOLVERS
@pytest.mark.slow
def test_a_transit_dose_inside_a_loop_arrives_after_each_listed_time(solver):
    """A `while_loop` hides the pulses' arguments, so only the short first step finds them."""
    doses = np.array([0.0, 300.0, 700.0])

    def f(t, y, p):
        def add_dose(carry):
            i, total = carry
            return i + 1, total + transit(t - jnp.asarray(doses)[i])

        return jax.lax.while_loop(lambda x: x[0] < 3, add_dose, (0, 0 * t))[1] + 0 * y

    found = pnup.solve(f, 1.0, [0, SPAN], solver=solver(jumps=doses))
    np.testing.assert_allclose(found.mean[-1], 4, rtol=1e-4)


@SOLVERS
@pytest.mark.slow
@pytest.mark.version_dependent
def test_pulses_that_a_loop_of_known_length_adds_up_arrive_unlisted(solver):
    """The centres come from a carry, a counter and an array, and the loops are nested."""

    def f(t, y, width):
        def add_two(carry, delay):
            total, start = carry
            add_one = lambda i, x: x + gaussian(t, start + delay + 101.7 * i, width)  # noqa: E731
            return (jax.lax.fori_loop(0, 2, add_one, total), start + 310), total

        (total, _), _ = jax.lax.scan(add_two, (0 * t, 0.0), np.array([17.3, 41.9, 5.1]))
        return total + 0 * y

    found = pnup.solve(f, 1.0, [0, SPAN], 1e-3, solver=solver())
    np.testing.assert_allclose(found.mean[-1], 7, rtol=1e-4)


@SOLVERS
def test_a_pulse_that_a_state_times_arrives(solver):
    """One clock counts the time since the last dose. A body slows down, and crosses a bump."""

    def f(t, y, p):
        return {
            "since dose": 1.0,
            "absorbed": transit(y["since dose"]),
            "position": y["speed"],
            "speed": -1e-3 * y["speed"],
            "height": y["speed"] * gaussian(y["position"], 370.0, 0.01),
        }

    y0 = {"since dose": 0.0, "absorbed": 1.0, "position": 0.0, "speed": 1.0, "height": 1.0}
    reset = pnup.Jump([300.0, 700.0], lambda t, y, p: {"since dose": -y["since dose"]})
    found = pnup.solve(f, y0, [0, SPAN], solver=solver(jumps=reset)).mean
    np.testing.assert_allclose([found["absorbed"][-1], found["height"][-1]], [4, 2], rtol=1e-4)


@SOLVERS
@pytest.mark.slow
def test_the_tail_after_a_pulse_keeps_its_digits_down_a_chain(solver):
    def f(t, y, p):
        return jnp.append(gaussian(t, 100.0, 0.01), 0.1 * y[:-1]) - 0.1 * y

    found = pnup.solve(f, np.zeros(4), [0, SPAN], solver=solver())
    exact = np.exp(-90) * 90.0 ** np.arange(4) / special.factorial(np.arange(4))
    np.testing.assert_allclose(found.mean[-1], exact, rtol=5e-3)


@pytest.mark.slow
def test_a_pulse_at_an_uncertain_time_arrives_at_every_node_and_in_every_draw():
    def f(t, y, centre):
        return gaussian(t, centre, 0.01) - 0.002 * y

    result = pnup.propagate(f, 0.0, [0, SPAN], dist.Uniform(200, 600))

    def left(centre):
        return np.exp(-0.002 * (SPAN - centre))

    np.testing.assert_allclose(result.mean[-1], integrate.quad(left, 200, 600)[0] / 400, rtol=1e-3)
    np.testing.assert_allclose(np.array(result.interval())[:, -1], left(np.array([210, 590])), 2e-3)


def test_neither_a_removable_singularity_nor_a_faint_fast_wave_stalls_the_steps():
    def f(t, y, p):
        u = t - np.pi
        return [jnp.sin(u) / u, 1e-9 * jnp.sin(1e6 * t)]

    found = pnup.solve(f, [1, 1], [0, 10], solver=pnup.Classical())
    sine_integral = special.sici(10 - np.pi)[0] + special.sici(np.pi)[0]
    exact = [1 + sine_integral, 1]
    np.testing.assert_allclose(found.mean[-1], exact, rtol=1e-5)


def test_a_fast_wave_costs_steps_only_while_it_is_switched_on():
    def f(t, y, p):
        wave = jnp.sin(100 * np.pi * t)
        is_on = jnp.where((t > 500) & (t < 500.01), 1.0, 0.0)
        return [is_on * wave, 2 * is_on * wave]

    found = pnup.solve(f, [0, 0], [0, 1000], solver=pnup.Classical())
    np.testing.assert_allclose(found.mean[-1], np.array([2, 4]) / (100 * np.pi), rtol=1e-5)
    assert found.num_steps < 200
