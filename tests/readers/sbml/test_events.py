"""SBML's events against values worked out from the specification.

Each model that is solved costs a compilation. So the order of firing is tested at the start, which
needs no solver, and the solved models each hold several events that do not touch one another.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pnup_ppl as pnup
from tests.readers.sbml.models import (
    at,
    compartment,
    event,
    parameters,
    rate,
    sbml,
    species,
)

pytestmark = pytest.mark.unoptimised


def read(*parts):
    return pnup.read_sbml(sbml(*parts))


def at_start(assignments, trigger="true", **options):
    return event(trigger, assignments, starts_true=False, **options)


def digit(number, **options):
    """Append a digit to `order`, which so records the firings."""
    return at_start({"order": f"10 * order + {number}"}, trigger_values=False, **options)


def test_priorities_are_read_anew_after_each_firing(x64):
    promotion = at_start({"rank": "7"}, priority=8)
    events = digit(4), digit(3, priority=5), digit(2, priority="rank"), digit(1, priority=9)
    assert at(read(*parameters(order=0, rank=0), *events, promotion), ["order"]) == [1234]


def test_a_firing_cancels_sets_off_and_feeds_other_events(x64):
    model = read(
        *parameters(x=1, y=2, kept=0, cancelled=0, then=0, now=0, chained=0, never=0),
        at_start({"x": "y", "y": "x"}, priority=2),
        at_start({"kept": "1"}, "x < y", priority=1),
        at_start({"cancelled": "1"}, "x < y", priority=0, persistent=False),
        at_start({"then": "x"}),
        at_start({"now": "x"}, trigger_values=False),
        event("kept == 1", {"chained": "x"}),
        event("true", {"never": "1"}),
    )
    expected = {"x": 2, "y": 1, "kept": 1, "cancelled": 0, "then": 1, "now": 2, "chained": 2}
    assert at(model, [*expected, "never"]) == [*expected.values(), 0]


def test_amounts_stay_when_an_event_resizes_their_compartment(x64):
    ruled = species("R", concentration=3), rate("R", "0")
    model = read(compartment(size=2), species("S", amount=6), *ruled, at_start({"cell": "6"}))
    assert at(model, ["S", "[S]", "R", "[R]"]) == [6, 1, 6, 1]


def test_events_that_set_each_other_off_without_end_give_no_number(x64):
    model = read(*parameters(x=0), at_start({"x": "1"}, "x < 1"), event("x >= 1", {"x": "0"}))
    assert np.isnan(at(model, ["x"])).all()


def test_a_race_is_reported():
    rivals = [event("time > 1", {"x": x}, id=f"to{x}", priority=1) for x in "12"]
    with pytest.raises(pnup.AccuracyWarning, match=r"'to1' and 'to2'.*random order"):
        read(*parameters(x=0), *rivals).propagate([0, 2])


@pytest.mark.slow
def test_triggers_in_time_and_in_the_state():
    model = read(
        *parameters(x=1, resets=0, from_two=0, after_three=0, at_two=0, from_zero=0, doses=0),
        rate("x", "-x"),
        event("x < 0.5", {"x": "1", "resets": "resets + 1"}),
        event("time >= 2", {"from_two": "1"}),
        event("time > 3", {"after_three": "1"}),
        event("time == 2", {"at_two": "at_two + 1"}),
        event("time > 0", {"from_zero": "1"}),
        event("rem(time, 1.3) > 0.2", {"doses": "doses + 1"}),
    )
    ts = np.arange(5.0)
    mean = model.solve(ts).mean
    resets, since = np.divmod(ts, np.log(2))
    assert_allclose(mean["x"], np.exp(-since), rtol=1e-4)
    assert_array_equal(mean["resets"], resets)
    assert_array_equal(mean["from_two"], ts >= 2)
    assert_array_equal(mean["after_three"], ts > 3)
    assert_array_equal(mean["at_two"], ts >= 2)
    assert_array_equal(mean["from_zero"], ts > 0)
    assert_array_equal(mean["doses"], np.ceil((ts - 0.2) / 1.3))


@pytest.mark.parametrize("clock", ["time", pytest.param("x", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("trigger", "count"),
    [
        ("rem(T, 8) == 0", 4),
        ("T % 8 == 3", 5),
        ("T / 8 == floor(T / 8)", 4),
        ("T / 8 == ceil(T / 8)", 4),
        ("rem(T - 20, 8) == 0", 5),
        ("2 * floor(T) == 5", 0),
        ("rem(T, 8) > 7", 4),
        ("T % 8 <= 0", 4),
        ("cos(pi * T / 4) >= 1", 4),
        ("sin(pi * T / 8) == 0", 4),
    ],
)
def test_a_periodic_trigger_fires_once_in_each_period(clock, trigger, count):
    counter = event(trigger.replace("T", clock), {"n": "n + 1"})
    model = read(*parameters(n=0, x=0), rate("x", "1"), counter)
    assert model.solve([37], solver=pnup.Classical()).mean["n"] == count


def test_an_equality_still_fires_after_many_thousand_periods():
    model = read(*parameters(n=0), event("rem(time, 0.007) == 0", {"n": "n + 1"}))
    assert model.solve([98.5], solver=pnup.Classical()).mean["n"] == 14071
