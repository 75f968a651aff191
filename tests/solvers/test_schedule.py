"""The jumps as a table of actions, and the state after a break."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pnup_ppl as pnup
from pnup_ppl.core.precision import working_precision
from pnup_ppl.solvers.native_loop.schedule import schedule_of
from pnup_ppl.system.actions import Action
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.timing import read_timing

pytestmark = pytest.mark.unoptimised


@pytest.fixture(autouse=True)
def _precision():
    with working_precision():
        yield


def ode_with(jumps):
    timing = read_timing([0.0, 30.0], 0.0, tuple(jumps))
    return define_problem(lambda t, y, p: -y, np.ones(2), timing, {"x": dist.Uniform(0.5, 1)}).ode


def table(**modifiers):
    rows = {
        "TIME": [0, 5, 10, 20],
        "AMT": [100, 60, 0, 50],
        "CMT": [1, 2, 1, 2],
        "RATE": [0, 30, 0, 0],
        "EVID": [1, 1, 3, 4],
    }
    return pnup.read_doses(pd.DataFrame(rows), compartments={1: 0, 2: 1}, **modifiers)


def test_each_node_has_its_own_row_only_if_it_needs_one():
    inputs = np.linspace(0.5, 1, 5)[:, None]
    assert schedule_of(ode_with([]), inputs).times.shape == (1, 0)
    shared = schedule_of(ode_with([pnup.Jump([2, 1]), pnup.Jump(3, [1, 0])]), inputs)
    assert_array_equal(shared[:2], [[[2, 1, 3]], [[Action.MARK, Action.MARK, Action.CHANGE]]])

    doses = table(bioavailability={0: lambda p: p["x"]}, lag={1: 1.0})
    own = np.stack(schedule_of(ode_with([doses]), inputs), axis=-1)
    for share, entries in zip(inputs[:, 0], own, strict=True):
        expected = [
            (10, Action.REPLACE, 0, 0),
            (20, Action.REPLACE, 0, 0),
            (0, Action.BOLUS, 0, 100 * share),
            (21, Action.BOLUS, 1, 50),
            (6, Action.START, 1, 30),
            (8, Action.END, 1, 30),
        ]
        assert_allclose(entries[entries[:, 0] < np.inf], expected)


def test_a_break_keeps_the_order_of_the_jumps_and_lets_no_nan_through():
    never = pnup.Jump(1, lambda t, y, p: jnp.nan * y)
    ode = ode_with([never, table(), pnup.Jump([2, 2], lambda t, y, p: t * y)])
    y, added, inputs = np.array([1e20, 3.0]), np.array([0.1, 0.0]), np.ones(1)
    counts, times = np.array([0.0, 2.0]), np.array([0.0, 2.0])
    assert_allclose(ode.changed(counts, times, 1.0, added, y, inputs), 5 * (y + added))
    assert_array_equal(ode.changed(0 * counts, times, 0.0, added, y, inputs), added)


def test_the_program_for_a_break_does_not_grow_with_the_doses():
    few, many = (
        ode_with([pnup.Jump(np.arange(count), lambda t, y, p: p["x"] * y)]).changed_program
        for count in (2, 365)
    )
    assert few == many
