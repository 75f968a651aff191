"""A field evaluated with the node axis last gives what `jax.vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.node_last import FieldAtNodes
from pnup_ppl.system.timing import read_timing
from tests.support import TS
from tests.system.test_sparsity import COVERED, EXACT

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]

TABLE = np.arange(12.0)
FIELDS = {
    "all arrangements": lambda t, y, p: sum(f(y * p["k"]) for f in (EXACT | COVERED).values()),
    "inputs alone": lambda t, y, p: jnp.cumsum(jnp.exp(p["k"])) * p["c"],
    "time alone": lambda t, y, p: jnp.full(6, jnp.interp(t, TABLE, TABLE**2)),
    "a constant": lambda t, y, p: np.ones(6),
    "a table": lambda t, y, p: y * p["k"][jnp.clip(t, 0, 5).astype(int)] + (t > 1) * y[::2].sum(),
    "a positive base": lambda t, y, p: (1 + y**2) ** p["k"] + jnp.exp(y) ** 2.3,
    "any base": lambda t, y, p: y ** (2 * p["c"]) + jnp.maximum(y, 0) ** (1.1 + p["k"] ** 2),
}


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("num_times", [1, 5])
def test_values_and_derivatives_are_those_of_vmap(name, num_times):
    params = {"k": dist.Normal(0, 1).expand([6]), "c": 1.5}
    ode = define_problem(FIELDS[name], np.ones(6), read_timing(TS, None, ()), params).ode
    rng = np.random.default_rng(0)
    point = rng.uniform(0, 4, num_times), rng.normal(size=(6, 5)), rng.normal(size=(6, 5))
    direction = tuple(rng.normal(size=x.shape) for x in point)

    def ours(t, y, inputs):
        return FieldAtNodes(ode.field_program, inputs, ode.constants)(t, y)

    def by_vmap(t, y, inputs):
        return jax.vmap(ode.field, -1, -1)(jnp.broadcast_to(t, 5), y, inputs)

    found, truth = jax.jit(lambda *x: [jax.jvp(f, x, direction) for f in (ours, by_vmap)])(*point)
    assert np.isfinite(truth).all()
    assert_allclose(found, truth, rtol=1e-13, atol=1e-13)
