"""Events against closed forms. Each system is compiled once for each solver, and then reused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special

import pnup_ppl as pnup
from tests.support import approx, decay, scaled_error, slow

pytestmark = pytest.mark.unoptimised

G = 9.81
TS = np.linspace(0, 2, 9)
SCOUT, FILTER, FIXED = pnup.Classical(), pnup.EK1(), pnup.EK1(dt=0.01)


def falling(t, y, p):
    return jnp.array([y[1], -G])


# Without a direction, a ball that has just bounced must not bounce again on its way up.
BOUNCE = pnup.Event(lambda t, y, p: y[0], lambda t, y, e: jnp.array([0, -(1 + e) * y[1]]))


def bounce(restitution, solver, ts=TS):
    return pnup.solve(falling, [1.0, 0.0], ts, restitution, jumps=[BOUNCE], solver=solver)


def height(e, ts=TS, xp=np):
    """Flight k lasts 2·v·eᵏ/g, so the bounces form a geometric series."""
    e = xp.asarray(e)[..., None]
    speed = np.sqrt(2 * G)
    first = speed / G
    since = np.maximum(ts - first, 0)
    flights = xp.floor(xp.log(1 - since * (1 - e) / (2 * first * e)) / xp.log(e))
    aloft = since - 2 * first * e * (1 - e**flights) / (1 - e)
    later = speed * e ** (flights + 1) * aloft - G * aloft**2 / 2
    return xp.where(ts < first, 1 - G * ts**2 / 2, later)


@pytest.mark.parametrize("solver", [SCOUT, slow(FILTER), slow(FIXED)], ids=lambda x: x.summary())
def test_a_ball_bounces_until_it_comes_to_rest_and_then_fails(solver):
    for restitution in np.random.default_rng(0).uniform(0.65, 1.0, 10):
        assert bounce(restitution, solver).mean[:, 0] == approx(height(restitution), abs=1e-9)
    for restitution in (0.5, 0.01, 0.0):
        at_rest = np.sqrt(2 / G) * (1 + restitution) / (1 - restitution)
        with pytest.raises(pnup.SolverError, match=f"pile up without end at t = {at_rest:.6g}"):
            bounce(restitution, solver)


@pytest.mark.slow
def test_an_uncertain_restitution():
    result = pnup.propagate(falling, [1.0, 0.0], TS, dist.Uniform(0.75, 0.9), jumps=[BOUNCE])
    heights = height(np.linspace(0.75, 0.9, 20001)[1::2])
    std = heights.std(axis=0)
    assert scaled_error(result.mean[:, 0], heights.mean(axis=0), std) < 1e-3
    assert scaled_error(result.std[:, 0], std, std) < 1e-3


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "solver",
    [pnup.Classical(gradient="forward"), slow(pnup.Classical(gradient="reverse")), slow(FIXED)],
    ids=lambda x: x.summary(),
)
def test_a_gradient_includes_the_shift_of_each_bounce(solver):
    found = jax.grad(lambda e: bounce(e, solver).mean[:, 0] @ TS)(0.8)
    assert found == approx(jax.grad(lambda e: height(e, xp=jnp) @ TS)(0.8), rel=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_second_derivative_includes_it_too():
    found = jax.jacfwd(jax.jacfwd(lambda e: bounce(e, SCOUT).mean[-1, 0]))(0.8)
    assert found == approx(jax.hessian(lambda e: height(e, xp=jnp)[-1])(0.8), rel=1e-5)


def room(t, y, p):
    return {"T": -p["k"] * (y["T"] - jnp.where(y["on"] > 0.5, 30, 10)), "on": 0.0}


THERMOSTAT = [
    pnup.Event(lambda t, y, p: y["T"] - p["high"], lambda t, y, p: {"on": -y["on"]}, direction=1),
    pnup.Event(
        lambda t, y, p: y["T"] - p["low"], lambda t, y, p: {"on": 1 - y["on"]}, direction=-1
    ),
    # An open window takes the room below the lower threshold at once.
    pnup.Jump(lambda p: p["airing"], lambda t, y, p: {"T": 15 - y["T"]}),
]


def heat(solver, **changes):
    params = {"k": 1.0, "low": 19.0, "high": 21.0, "airing": 9.0} | changes
    return pnup.solve(room, {"T": 15.0, "on": 1.0}, TS, params, jumps=THERMOSTAT, solver=solver)


def temperature(ts, k=1.0, low=19.0, high=21.0):
    warm_up = jnp.log(15 / (30 - high)) / k
    cooling, heating = jnp.log((high - 10) / (low - 10)) / k, jnp.log((30 - low) / (30 - high)) / k
    phase = (ts - warm_up) % (cooling + heating)
    cools = 10 + (high - 10) * jnp.exp(-k * phase)
    heats = 30 - (30 - low) * jnp.exp(-k * (phase - cooling))
    cycles = jnp.where(phase < cooling, cools, heats)
    return jnp.where(ts < warm_up, 30 - 15 * jnp.exp(-k * ts), cycles)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("solver", [SCOUT, slow(FILTER)], ids=lambda x: x.summary())
def test_a_thermostat(solver):
    for k in (0.7, 1.0, 20.0):
        assert heat(solver, k=k).mean["T"] == approx(temperature(TS, k), abs=2e-5 * k)
    # The heater is off at t = 0.6, and only the jump across the threshold can turn it on.
    aired = temperature(np.where(TS < 0.6, TS, TS - 0.6))
    assert heat(solver, airing=0.6).mean["T"] == approx(aired, abs=2e-5)
    never_off = heat(solver, high=np.inf).mean["T"]
    assert never_off == approx(heat(solver, high=1e3).mean["T"], abs=2e-5)
    assert never_off[-1] > 22
    with pytest.raises(pnup.SolverError, match="without hysteresis"):
        heat(solver, low=21.0)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_gradients_in_a_threshold_and_in_a_jump_that_sets_an_event_off(mode):
    solver = pnup.Classical(rtol=1e-9, gradient=mode)
    point = {"k": 1.0, "low": 19.0, "high": 21.0, "airing": 0.6}

    def exact(p):
        since = jnp.where(TS < 0.6, TS, TS - p["airing"])
        return temperature(since, p["k"], p["low"], p["high"]).sum()

    found = jax.grad(lambda p: heat(solver, **p).mean["T"].sum())(point)
    assert found == approx(jax.grad(exact)(point), rel=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_lockdown_that_starts_at_a_threshold():
    """An SIR epidemic keeps I + S − ρ·log S, and so its final size has a closed form."""

    def sir(t, y, p):
        infections = p * (1 - 0.6 * y["locked"]) * y["S"] * y["I"]
        return {"S": -infections, "I": infections - 0.2 * y["I"], "locked": 0.0}

    lockdown = pnup.Event(
        lambda t, y, p: y["I"] - 0.05, lambda t, y, p: {"locked": 1 - y["locked"]}, direction=1
    )
    y0 = {"S": 0.99, "I": 0.01, "locked": 0.0}
    result = pnup.propagate(sir, y0, [0, 1500], dist.Uniform(0.4, 0.8), jumps=[lockdown])

    def susceptible(infected, s0, i0, rho):
        constant = s0 * np.exp((infected - i0 - s0) / rho) / rho
        return -rho * special.lambertw(-constant, -1 if infected else 0).real

    betas, weights = np.polynomial.legendre.leggauss(40)
    rho = 0.2 / (0.6 + 0.2 * betas)
    final = susceptible(0, susceptible(0.05, 0.99, 0.01, rho), 0.05, rho / 0.4)
    mean = weights @ final / 2
    std = np.sqrt(weights @ (final - mean) ** 2 / 2)
    assert result.mean["S"][-1] == approx(mean, abs=1e-3 * std)
    assert result.std["S"][-1] == approx(std, rel=1e-3)


def swing(t, y, p):
    return jnp.array([y[1], -y[0], 0.0])


@pytest.mark.parametrize(
    "solver", [pnup.Classical(rtol=1e-8), slow(pnup.EK1(rtol=1e-8))], ids=lambda x: x.summary()
)
def test_a_brief_crossing_within_one_step_is_not_missed(solver):
    def crossings(level, frequency=0.0):
        def when(t, y, p):
            return jnp.where(p[1] > 0, jnp.sin(p[1] * t), y[0]) - p[0]

        counter = pnup.Event(when, [0, 0, 1])
        solution = pnup.solve(
            swing, [0, 1, 0], [0, 10], (level, frequency), jumps=counter, solver=solver
        )
        return solution.mean[-1, 2]

    assert crossings(1 - 1e-6) == 4  # Each excursion lasts 0.003, and a step about 0.1.
    assert crossings(1 + 1e-6) == 0
    assert crossings(0.9999, frequency=100.0) == 2 * 159  # The state gives no hint of these.


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("solver", [SCOUT, pnup.EK1(smooth=True)], ids=lambda x: x.summary())
def test_a_stop_holds_the_state_on_its_threshold_and_ends_the_jumps(solver):
    def solve(k):
        halved = pnup.Event(lambda t, y, p: y[0] - 0.5, stop=True)
        jumps = [halved, pnup.Jump(1.5, [1.0, 0.0])]
        clocked = lambda t, y, k: jnp.array([-k * y[0], 1.0])  # noqa: E731
        return pnup.solve(clocked, [1.0, 0.0], TS, k, jumps=jumps, solver=solver)

    clock = np.minimum(TS, np.log(2))
    solution = solve(1.0)
    assert solution.mean == approx(np.c_[np.exp(-clock), clock], abs=1e-6)
    assert solution.mean[-1, 0] == approx(0.5, abs=1e-11)
    # The solver's doubt about the amount has become one about the time.
    assert solution.std[-1, 0] <= 1e-6 * solution.std[-1, 1]
    if solver is SCOUT:
        assert jax.grad(lambda k: solve(k).mean[-1, 1])(1.0) == approx(-np.log(2), rel=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_events_set_each_other_off_and_simultaneous_ones_keep_their_own_derivatives():
    def last(p):
        events = [
            pnup.Event(lambda t, y, p: y[2] - 0.5, [0, 0, 0, 1.0]),
            pnup.Event(lambda t, y, p: t - p[0], [1.0, 0, 0, 0]),
            pnup.Event(lambda t, y, p: t - p[1], [0, 1.0, 1.0, 0]),
        ]
        field = lambda t, y, p: -np.array([1, 2, 0, 3]) * y  # noqa: E731
        return pnup.solve(field, np.zeros(4), [0, 1, 2], p, jumps=events, solver=SCOUT).mean

    times = np.array([1.0, 1.0])
    decayed = np.exp([-1, -2, 0, -3])
    assert last(times) == approx(np.array([np.zeros(4), np.ones(4), decayed]), rel=1e-5)
    expected = np.array([[1, 0], [0, 2], [0, 0], [0, 3]]) * decayed[:, None]
    assert jax.jacfwd(last)(times)[-1] == approx(expected, rel=1e-5)


@pytest.mark.slow
def test_an_event_that_two_others_set_off_at_nearly_one_time_does_not_pile_up():
    """SBML's events work like this, since one event responds to all their comparisons."""
    events = [
        pnup.Event(lambda t, y, gap: t - 1, [1.0, 0]),
        pnup.Event(lambda t, y, gap: t - 1 - gap, [1.0, 0]),
        pnup.Event(lambda t, y, gap: y[0] - 0.5, lambda t, y, gap: [-y[0], y[0]], direction=1),
    ]
    for gap in 10.0 ** np.arange(-14, -5):
        path = pnup.solve(
            lambda t, y, gap: 0 * y, np.zeros(2), [0, 1000], gap, jumps=events, solver=SCOUT
        )
        assert path.mean[-1] == approx([0, 2])


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_an_event_on_the_threshold_of_a_branch_does_not_count_its_shift_twice():
    def last(level):
        field = lambda t, y, level: jnp.where(y > level, -y, -3 * y)  # noqa: E731
        marker = pnup.Event(lambda t, y, level: y - level)
        return pnup.solve(field, 1.0, [0, 1], level, jumps=[marker], solver=SCOUT).mean[-1]

    found = jax.grad(last)(0.6)
    assert found == approx(-2 * np.exp(-3) / 0.6**3, rel=1e-4)


@pytest.mark.slow
def test_a_stiff_system_fires_on_time():
    field = lambda t, y, p: jnp.array([-1e6 * (y[0] - jnp.cos(t)), 1.0])  # noqa: E731
    event = pnup.Event(lambda t, y, p: y[0] - 0.3, stop=True)
    fired = pnup.solve(field, [1.0, 0.0], [0, 3], jumps=[event], solver=SCOUT).mean[-1, 1]
    exact = optimize.brentq(lambda t: np.cos(t) + 1e-6 * np.sin(t) - 0.3, 0, 2)
    assert fired == approx(exact, abs=2e-6)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: pnup.Event(0.5), TypeError, r"when\(t, y, params\)"),
        (lambda: pnup.Event(lambda t, y, p: y, direction=2), ValueError, "direction must be"),
        (lambda: pnup.Event(lambda t, y, p: y, dist.Normal()), TypeError, "put it in params"),
        (lambda: pnup.Event(lambda t, y, p: y > 1), TypeError, "y - 5 in place of y > 5"),
        (lambda: pnup.Event(lambda t, y, p: [y, y]), ValueError, "for each threshold"),
        (
            lambda: pnup.Event(lambda t, y, p: y, [1, 2]),
            ValueError,
            r"change returned shape \(2,\)",
        ),
    ],
)
def test_bad_events_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        pnup.solve(decay, 1.0, TS, {"k": 1.0}, jumps=[make()])


def test_events_that_cannot_be_made_are_refused():
    import diffrax

    with pytest.raises(ValueError, match="leave out the diffrax one"):
        bounce(0.8, pnup.Classical(diffrax.Tsit5()))
    with pytest.raises(ValueError, match="while ts decreases"):
        bounce(0.8, SCOUT, ts=TS[::-1])


@pytest.mark.parametrize("solver", [slow(SCOUT), slow(FILTER)])
def test_a_replaced_setting_is_exact_and_stays_so(solver):
    def decay_in_second_mode(t, y, p):
        return {"x": -y["x"] * jnp.where(y["mode"] == 0.1, 2, 1), "mode": 0.0}

    switch = pnup.Event(lambda t, y, p: y["x"] - 0.5, {"mode": 0.1}, replace=True)
    y0 = {"x": 1.0, "mode": 1e6 / 3}
    mean = pnup.solve(decay_in_second_mode, y0, TS, jumps=[switch], solver=solver).mean
    since = np.maximum(TS - np.log(2), 0)
    assert mean["mode"].tolist() == np.where(since > 0, 0.1, 1e6 / 3).tolist()
    np.testing.assert_allclose(mean["x"], np.exp(-TS - since), rtol=1e-5)


@pytest.mark.parametrize("solver", [SCOUT, slow(pnup.EK1())], ids=lambda x: x.summary())
@pytest.mark.parametrize("power", [3, 5, 7])
def test_a_level_that_crosses_with_no_slope_fires_exactly_once(solver, power):
    event = pnup.Event(lambda t, y, p: (y[0] - p[1]) ** power, [0, 1.0])
    for p in np.random.default_rng(0).uniform(0.45, 0.9, (25, 2)):
        field = lambda t, y, p: [-p[0] * y[0], 0.0]  # noqa: E731
        assert pnup.solve(field, [1.0, 0], TS, p, jumps=[event], solver=solver).mean[-1, 1] == 1


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_flat_level_with_a_switch_at_its_zero_is_never_passed_unseen():
    def when(t, y, p):
        early = jnp.log(1 / p[1]) / p[0] - t
        return early * abs(early)

    def count(p):
        field = lambda t, y, p: -jnp.array([p[0], 0]) * y  # noqa: E731
        jumps, solver = [pnup.Event(when, [0, 1.0])], pnup.Classical(rtol=1e-8)
        return pnup.solve(field, [1.0, 0], TS, p, jumps=jumps, solver=solver).mean[-1, 1]

    counts = jax.jit(jax.vmap(count))(np.random.default_rng(0).uniform(0.45, 0.9, (200, 2)))
    # Rounding may make the event fire twice at one time, which fails the solve.
    assert np.all((counts == 1) | np.isnan(counts))
    assert np.mean(counts == 1) > 0.9
