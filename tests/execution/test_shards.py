"""Values and gradients inside `shard_map` and `pmap`, on two devices."""

import pytest

from tests.execution.processes import run_script

pytestmark = [pytest.mark.slow, pytest.mark.version_dependent]

HEAD = """
import jax, jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist
from jax.sharding import Mesh, PartitionSpec as P
from numpy.testing import assert_allclose
import pnup_ppl as pnup

def decay(t, y, k):
    return -k * y

def sharded(function):
    mesh = Mesh(jax.devices(), ("chain",))
    local = lambda k, y0: function(k[0], y0)[None]
    return jax.shard_map(local, mesh=mesh, in_specs=(P("chain"), P()), out_specs=P("chain"))

def check(function, truth, rtol):
    "Each device has its own rate, and they share y0, whose gradient is so a sum over both."
    def total(mapped):
        return jax.value_and_grad(lambda *x: mapped(*x) @ jnp.array([1.0, 3.0]), (0, 1))

    found = jax.jit(total(sharded(function)))(rates, 2.0)
    expected = jax.jit(total(jax.vmap(truth, (0, None))))(rates, 2.0)
    assert_allclose(np.hstack(jax.tree.leaves(found)), np.hstack(jax.tree.leaves(expected)), rtol)

rates = jnp.array([0.5, 1.5])
"""
ENVIRONMENT = {
    "JAX_NUM_CPU_DEVICES": "2",
    "JAX_ENABLE_X64": "1",
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
}
SCRIPTS = {
    "solve": """
    def closing_over(k, y0):
        f = lambda t, y, _: -jax.lax.fori_loop(0, 2, lambda i, x: x * jax.nn.relu(k), y)
        return pnup.solve(f, y0, [0, 1], solver=pnup.EK1(1, 0.002)).mean[-1]

    def adaptive(k, y0):
        return pnup.solve(decay, y0, [0, 1], k, solver=pnup.EK1(2)).mean[-1]

    check(closing_over, lambda k, y0: y0 * jnp.exp(-k * k), 1e-3)
    assert_allclose(sharded(jax.grad(adaptive))(rates, 2.0), -2 * np.exp(-rates), 1e-4)
    """,
    "reverse": """
    def last(k, y0):
        solver = pnup.Classical(gradient="reverse")
        return pnup.ode("y", decay, y0, [0, 1], k, solver=solver).mean[-1]

    check(last, lambda k, y0: y0 * jnp.exp(-k), 1e-5)
    """,
    "propagate": """
    def mean(k, y0):
        options = {"rule": pnup.Gauss(6), "solver": pnup.Classical()}
        return pnup.propagate(decay, y0, [0, 1], dist.Gamma(10 * k, 10.0), **options).mean[-1]

    check(mean, lambda k, y0: y0 * 1.1 ** (-10 * k), 1e-5)
    """,
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_each_device_gets_its_own_value_and_gradient(name):
    process = run_script(HEAD, SCRIPTS[name], **ENVIRONMENT)
    assert process.returncode == 0, process.stderr
