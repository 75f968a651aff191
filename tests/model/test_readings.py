"""An array as long as the plate: is it each subject's number, or the same for all?"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import pnup_ppl as pnup
from tests.support import decay

pytestmark = pytest.mark.unoptimised

RATES = np.array([0.1, 1.0, 2.0])
LEFT = np.exp(-RATES)


def last(f, y0, params, **options):
    with numpyro.plate("subjects", 3):
        return pnup.ode("y", f, y0, [0, 1.0], params, **options).mean[:, -1]


def test_a_mark_settles_what_the_shapes_leave_open():
    with pytest.raises(ValueError, match=r"params\['k'\] may .*pnup.per_subject.*pnup.shared"):
        last(decay, np.ones((3, 3)), {"k": RATES})
    by_state = np.tile(LEFT, (3, 1))
    assert_allclose(last(decay, np.ones((3, 3)), {"k": pnup.shared(RATES)}), by_state, 1e-5)
    assert_allclose(last(decay, pnup.shared(np.ones(3)), pnup.shared({"k": RATES})), by_state, 1e-5)
    own = {"k": pnup.per_subject(list(RATES))}
    assert_allclose(last(decay, np.ones((3, 3)), own), by_state.T, 1e-5)


@pytest.mark.parametrize(
    ("f", "jumps"),
    [
        (lambda t, y, p: -jnp.sum(p["x"]) * y, None),
        (lambda t, y, p: -y, [pnup.Jump(lambda p: p["x"], 1.0)]),
    ],
    ids=["a sum", "times of doses"],
)
def test_other_uses_that_fit_both_readings(f, jumps):
    with pytest.raises(ValueError, match="works either way"):
        last(f, 1.0, {"x": RATES}, jumps=jumps)


def test_the_only_reading_that_works_is_taken():
    def f(t, y, p):
        return -p["k"] * jnp.interp(t, p["knots"], p["values"]) * y

    params = {"k": RATES, "knots": np.arange(3.0), "values": np.ones(3), "unused": RATES}
    assert_allclose(last(f, 1.0, params), LEFT, 1e-5)


def test_a_subjects_volume_and_computed_lag_need_no_mark():
    params = {"k": 1.0, "V": RATES, "lag": jnp.asarray(RATES) / 4}
    dose = pnup.Jump(lambda p: p["lag"], 1.0)
    actual = last(decay, 0.0, params, jumps=[dose], outputs=lambda t, y, p: y / p["V"])
    assert_allclose(actual, np.exp(RATES / 4 - 1) / RATES, 1e-5)


def test_a_site_in_the_plate_is_each_subjects_own():
    def model():
        with numpyro.plate("subjects", 3):
            k = numpyro.sample("k", dist.LogNormal())
            pnup.ode("y", decay, np.ones((3, 3)), [0, 1.0], {"k": k})

    sites = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    assert_allclose(sites["y"]["value"][:, -1, 0], np.exp(-sites["k"]["value"]), 1e-5)


def test_per_subject_needs_the_plates_axes():
    with pytest.raises(ValueError, match=r"marked as per_subject, but has shape \(2,\)"):
        last(decay, 1.0, {"k": pnup.per_subject(RATES[:2])})
