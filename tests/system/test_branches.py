"""Which branches of a field make a gradient doubtful."""

import jax.numpy as jnp
import numpy as np
import pytest

from pnup_ppl.system.branches import branches_on_moving_state
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.timing import read_timing

FIELDS = {
    "a flag": (lambda t, y: [jnp.where(y[1] > 0.5, -y[0], 1), 0.0], False),
    "a flag in an array": (lambda t, y: jnp.array([jnp.where(y[1] > 0.5, y[0], 1), 0]), False),
    "a flag and a time": (lambda t, y: [(y[1] > 0.5) * (t < 3) * y[0], 0.0], False),
    "a state that moves": (lambda t, y: [jnp.where(y[0] > y[1], -y[0], 1), 0.0], True),
    "a clock": (lambda t, y: [jnp.where(y[1] > 0.5, -y[0], 1), 1.0], True),
    "a state that may stand still": (lambda t, y: [0.0, jnp.where(y[1] > 0, -1.0, 0.0)], True),
    "a time that a state holds": (lambda t, y: [jnp.where(t > y[1] + 14, y[0], 1), 0.0], True),
}


@pytest.mark.parametrize("name", FIELDS)
def test_only_a_branch_that_can_change_between_breaks_counts(name):
    field, counts = FIELDS[name]
    times = read_timing([0, 1], None, ())
    ode = define_problem(lambda t, y, p: field(t, y), np.ones(2), times, None).ode
    assert branches_on_moving_state(ode.field_program) == counts
