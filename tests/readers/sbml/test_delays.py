"""Events with a delay, and events beside the resets and steady states of a dosing table."""

import io

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnup_ppl as pnup
from tests.readers.sbml.models import event, parameters, rate, sbml

pytestmark = pytest.mark.unoptimised

SCOUT = pnup.Classical()
EACH_UNIT = "sin(2 * pi * time) < 0"
"""It turns true at t = 0.5, 1.5 and so on."""


def read(*parts, **options):
    return pnup.read_sbml(sbml(*parts), **options)


def doses(text, **options):
    return pnup.read_doses(io.StringIO(text.replace(" / ", "\n")), {1: "c"}, **options)


def test_what_a_delayed_event_reads_and_whether_it_fires():
    window = "time >= 1 && time < 2"
    model = read(
        *parameters(x=0, then=0, now=0, kept=0, cancelled=0, start=0, order=0),
        rate("x", "1"),
        event("x > 1", {"then": "x"}, delay="2 * x"),
        event("x > 1", {"now": "x"}, delay=2, trigger_values=False),
        event(window, {"kept": "1"}, delay=1.5),
        event(window, {"cancelled": "1"}, delay=1.5, persistent=False),
        event("true", {"start": "1"}, delay=2, starts_true=False),
        event("time >= 1", {"order": "10 * order + 2"}, delay=3, priority=1, trigger_values=False),
        event("time >= 2", {"order": "10 * order + 1"}, delay=2, priority=2, trigger_values=False),
    )
    names = ["then", "now", "kept", "cancelled", "start", "order"]
    mean = model.solve([1.9, 2, 4], outputs=names, solver=SCOUT).mean
    expected = [[0, 0, 1], [0, 0, 3], [0, 0, 1], [0, 0, 0], [0, 1, 1], [0, 0, 12]]
    assert_allclose([mean[name] for name in names], expected, rtol=1e-6)


@pytest.mark.parametrize("solver", [SCOUT, pytest.param(None, marks=pytest.mark.slow)])
def test_an_event_waits_several_times_at_once_and_the_last_may_be_first(solver):
    stops = event(f"{EACH_UNIT} && time < 3", {"last": "time"}, delay="7 - 2 * time")
    mean = read(*parameters(last=0), stops).solve([4, 5, 6, 7], solver=solver).mean["last"]
    assert_allclose(mean, [0, 2.5, 1.5, 0.5], rtol=1e-6)


@pytest.mark.parametrize("delay", [5, -1])
def test_too_many_waits_or_a_negative_delay_give_no_number(delay):
    model = read(*parameters(n=0), event(EACH_UNIT, {"n": "1"}, delay=delay), max_pending=2)
    with pytest.raises(pnup.SolverError, match="max_pending"):
        model.solve([9], solver=SCOUT)


@pytest.mark.slow
def test_the_gradient_follows_the_trigger_and_the_delay(x64):
    model = read(
        *parameters(x=0, v=1, a=2, d=3),
        rate("x", "v"),
        event("x > a", {"v": "0.25"}, delay="d^2 / 3"),
    )
    slopes = jax.grad(lambda p: model.solve([9], p, solver=SCOUT).mean["x"][0])(
        {"a": 2.0, "d": 3.0}
    )
    assert_allclose([slopes["a"], slopes["d"]], [0.75, 1.5], rtol=1e-6)


def test_a_reset_neither_disables_a_trigger_nor_fires_it_again():
    model = read(
        *parameters(c=0, n=0, once=0),
        rate("c", "-0.1 * c"),
        event("time >= 5 && c > 50", {"n": "n + 1"}),
        event("time >= 5", {"once": "once + 1"}),
    )
    table = doses("TIME,EVID,AMT / 0,1,10 / 10,3,0 / 12,1,100")
    mean = model.solve([9, 15], jumps=[table], solver=SCOUT).mean
    assert_allclose([mean["n"], mean["once"]], [[0, 1], [1, 0]])


@pytest.mark.parametrize(("change", "k"), [(6, 0.3), (18, 0.3), (24, 0.1), (25, 0.1)])
def test_only_earlier_events_shape_the_history_of_a_steady_state(change, k):
    model = read(
        *parameters(c=0, k=0.1, auc=0, when=0),
        rate("c", "-k * c"),
        rate("auc", "c"),
        event("time >= when", {"k": "0.3"}),
    )
    table = doses("TIME,AMT,SS,II / 24,100,1,12")
    mean = model.solve([24, 30], {"when": change}, jumps=[table], solver=SCOUT).mean
    assert_allclose([mean["c"][0], mean["k"][1]], [100 / -np.expm1(-12 * k), 0.3], rtol=1e-5)


def test_a_covariate_sets_the_parameter_of_its_name():
    model = read(*parameters(c=0, k=9), rate("c", "-k * c"))
    table = doses("TIME,AMT,K / 0,100,0.1 / 2,0,0.5", covariates={"k": "locf"})
    assert_allclose(
        model.solve([3], jumps=[table], solver=SCOUT).mean["c"], 100 * np.exp(-0.7), 1e-5
    )
