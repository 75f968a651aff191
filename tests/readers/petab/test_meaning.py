"""What the tables mean, against closed forms. A forecast must agree with the simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pnup_ppl as pnup
from tests.readers.petab.problems import EXCHANGE, exchange, read, table
from tests.readers.sbml.models import (
    compartment,
    event,
    initial,
    parameters,
    rate,
    rule,
    species,
)

V1 = "observableId|preequilibrationConditionId|simulationConditionId|time|measurement"
V2 = "observableId|experimentId|time|measurement"
SCALED = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
ONE_RATE = "parameterId|lowerBound|upperBound|nominalValue|estimate\nk2|0.01|10|0.6|true"


def assert_simulates(problem, expected):
    found = problem.simulate()
    assert_allclose(found.simulation, expected, rtol=2e-6, atol=1e-12)
    ids = found.reindex(
        columns=["preequilibrationConditionId", "simulationConditionId", "experimentId"]
    )
    found["key"] = [":".join(row.dropna()) for _, row in ids.iterrows()]
    for key, rows in found[np.isfinite(found.time)].groupby("key"):
        ts = np.unique(rows.time)
        mean = problem.propagate(ts, condition=key, solver=pnup.Classical()).mean
        values = [mean[x.observableId][ts.searchsorted(x.time)] for x in rows.itertuples()]
        assert_allclose(values, rows.simulation, rtol=1e-5, atol=1e-12)


def test_conditions_set_rates_species_and_sizes_and_rows_keep_their_order(tmp_path):
    problem = read(
        tmp_path,
        condition="conditionId|k1|A|B|cell\nc0||||\nc1|fast|NaN|0|\nc2|k2|a0||4",
        parameter=f"{SCALED}\nk2|lin|0|9|0.6|1\nfast|log|1|9|2|1\na0|lin|||5|0",
        measurement=f"{V1}\nobs||c1|2|1\nobs||c0|1|1\nobs||c2|0.5|1\nobs||c1|0|1\nobs||c1|2|3",
    )
    fast = exchange(2, b=0, k1=2)
    # B is stated as an amount, so it is half as concentrated in twice the volume.
    assert_simulates(problem, [fast, exchange(1), exchange(0.5, 5, 0.5, 0.6), 3, fast])
    assert problem.nominal == {"k2": 0.6, "fast": 2.0}
    assert list(problem.simulate().measurement) == [1, 1, 1, 1, 3]
    assert problem.simulate({"a0": 7}).simulation[2] == pytest.approx(exchange(0.5, 7, 0.5, 0.6))


@pytest.mark.parametrize("distribution", ["normal", "laplace"])
def test_the_likelihood_of_each_noise_and_transformation(tmp_path, distribution):
    kinds = ["lin", "log", "log10"]
    formulas = "observableParameter1_{0} * A + 1|noiseParameter1_{0} + noiseParameter2_{0} * A"
    problem = read(
        tmp_path,
        observable=table(
            "observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution",
            [(x, formulas.format(x), x, distribution) for x in kinds],
        ),
        measurement=table(
            "observableId|simulationConditionId|time|measurement|observableParameters|noiseParameters",
            [(x, "c0", 1, 4, scale, "sd;0.1") for x in kinds for scale in ("gain", 1.5)],
        ),
        parameter=f"{SCALED}\ngain|lin|0|9|2|1\nsd|log|0.01|9|0.2|1",
    )
    y, width = np.array([2, 1.5]) * exchange(1) + 1, 0.2 + 0.1 * exchange(1)
    law = {"normal": stats.norm, "laplace": stats.laplace}[distribution]
    expected = (
        law.logpdf(4, y, width)
        + law.logpdf(np.log(4), np.log(y), width)
        + law.logpdf(np.log10(4), np.log10(y), width)
        - np.log(4 * 4 * np.log(10))
    )
    assert problem.log_likelihood() == pytest.approx(expected.sum(), rel=1e-7)


def test_formulas_mean_what_the_specification_says(tmp_path):
    a = exchange(1)
    formulas = {
        "log(A) + log(A, 3) + log10(A) + log2(A)": (np.log(a) / np.log([np.e, 3, 10, 2])).sum(),
        "-A^2 + 2^-A - (A - 1 - k1) / k2 / 2": -(a**2) + 2**-a - (a - 1.8) / 1.2,
        "piecewise(1, A > 9 && time > 0, B, !(A <= 0) && k1 != 1, 3)": 4 - a,
        "sign(1 - A) * max(A, 5) + min(A, 5) + abs(-A) + sqrt(A)": -5 + 2 * a + a**0.5,
        "arccot(A) + sech(A) + arcsinh(A) + pow(A, k1)": np.arctan(1 / a)
        + 1 / np.cosh(a)
        + np.arcsinh(a)
        + a**0.8,
        "forth / cell + time + exp(1)": 0.8 * a + 1 + np.e,
        "2 * o0": None,
    }
    expected = list(formulas.values())
    expected[-1] = 2 * expected[0]
    problem = read(
        tmp_path,
        2,
        observable=table(
            "observableId|observableFormula|noiseFormula",
            [(f"o{i}", x, f"0.1 * abs(o{i})") for i, x in enumerate(formulas)],
        ),
        measurement=table(V2, [(f"o{i}", "", 1, 0) for i in range(len(formulas))]),
    )
    assert_simulates(problem, expected)
    density = stats.norm.logpdf(0, expected, 0.1 * np.abs(expected))
    assert problem.log_likelihood() == pytest.approx(density.sum(), rel=1e-7)


def steady_problem(folder):
    return read(
        folder,
        condition="conditionId|k1|B\nrest|slow|\nempty|slow|0\nc0||\nc1|2|5",
        parameter=f"{SCALED}\nk2|log10|0.01|9|0.6|1\nslow|log10|0.01|9|0.3|1",
        measurement=f"""{V1}
            obs|rest|c0|1|1
            obs|rest|c1|1|1
            obs|rest|c1|inf|1
            obs|empty|c0|0|1
            obs||c0|inf|1
            obs||c1|1|1""",
    )


def steady_truth(k2=0.6, slow=0.3):
    def a(t, *start, k1):
        return exchange(t, *start, k1=k1, k2=k2, xp=jnp)

    rest = a(1e6, k1=slow)
    # An empty cell keeps a species, but gives a parameter the model's value again.
    rows = [a(1, rest, 4 - rest, k1=0.8), a(1, rest, 5, k1=2), a(1e6, rest, 5, k1=2)]
    return jnp.array([*rows, a(1e6, 3, 0, k1=slow), a(1e6, k1=0.8), a(1, 3, 5, k1=2)])


@pytest.mark.usefixtures("x64")
def test_pre_equilibration_and_measurements_at_rest(tmp_path):
    problem = steady_problem(tmp_path)
    assert_simulates(problem, steady_truth())
    # The two experiments that share a pre-equilibration share its solve.
    assert problem._likelihood(("k2", "slow")).simulator.protocol.num_settling == 2


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_likelihood_under_jit_grad_and_vmap(tmp_path):
    problem = steady_problem(tmp_path)

    def truth(params):
        return jax.scipy.stats.norm.logpdf(1, steady_truth(**params), 0.5).sum()

    points = {"k2": jnp.array([0.6, 0.05, 3.0]), "slow": jnp.array([0.3, 2.0, 0.01])}
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(points) for f in (problem.log_likelihood, truth)
    )
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-5)
    for transform in (jax.grad, jax.jacfwd, jax.hessian):
        found, expected = (transform(f)(problem.nominal) for f in (problem.log_likelihood, truth))
        assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_reverse_pass_with_a_parameter_of_zero_and_a_stiff_state_at_rest(tmp_path):
    """Fourteen rates choose reverse mode. Nothing excites z, and only a zero excites w."""
    rates = {f"r{i}": 0.1 * (i + 1) for i in range(13)}
    model = [
        *parameters(x=1, z=0, w=0, inflow=0, **rates),
        rate("z", "-1e6 * z"),
        rate("w", "inflow - 300 * w"),
    ]
    model.append(rate("x", f"z + w - ({' + '.join(rates)}) * x / 10"))
    rows = [(key, "lin", 0, 9, value, 1) for key, value in {**rates, "inflow": 0}.items()]
    problem = read(
        tmp_path,
        model=model,
        observable="observableId|observableFormula|noiseFormula\nobs|x|0.5",
        parameter=table(SCALED, rows),
    )

    def truth(p):
        k = sum(p[key] for key in rates) / 10
        fed = (1 - jnp.exp(-k)) / k - jnp.exp(-k) / (300 - k)
        return -2 * (2 - jnp.exp(-k) - p["inflow"] / 300 * fed) ** 2

    found, expected = (jax.grad(f)(problem.nominal) for f in (problem.log_likelihood, truth))
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-4)


@pytest.mark.parametrize(("version", "gain"), [(1, 6), (2, 2)])
def test_only_version_1_makes_an_initial_assignment_to_a_parameter_again(tmp_path, version, gain):
    model = [compartment(), species("held", concentration=0), *parameters(x=0, u=0, gain=0, k2=1)]
    model += [initial("gain", "2 * u"), initial("held", "u"), rate("x", "gain - x")]
    tables = {
        1: {
            "condition": "conditionId|u\nlow|1\nhigh|3",
            "measurement": f"{V1}\nox|low|high|1|0\nkept|low|high|1|0",
            "parameter": f"{SCALED}\nk2|lin|0|1|1|1",
        },
        2: {
            "condition": "conditionId|targetId|targetValue\nlow|u|1\nhigh|u|3",
            "experiment": "experimentId|time|conditionId\ne|-inf|low\ne|0|high",
            "measurement": f"{V2}\nox|e|1|0\nkept|e|1|0",
            "parameter": ONE_RATE,
        },
    }
    observables = "observableId|observableFormula|noiseFormula\nox|x|1\nkept|held + 10 * u|1"
    problem = read(tmp_path, version, model, observable=observables, **tables[version])
    assert_simulates(problem, [gain + (2 - gain) * np.exp(-1), 31])


def test_later_conditions_read_the_state_and_keep_concentrations(tmp_path):
    problem = read(
        tmp_path,
        2,
        condition="""conditionId|targetId|targetValue
            fast|k1|2 * k2
            swap|A|B
            swap|B|A
            grow|cell|5
            trace|A|1e-30
            shift|offset|time""",
        experiment="""experimentId|time|conditionId
            e|-1|shift
            e|1|swap
            e|1|fast
            e|2|grow
            f|3|shift
            f|4|trace""",
        observable="observableId|observableFormula|noiseFormula\nobs|A|1\nlate|A * cell + offset|1",
        measurement=f"{V2}\nobs|e|0|0\nobs|e|1|0\nlate|e|3|0\nlate|f|3.5|0\nobs|f|4|0",
        parameter=ONE_RATE,
    )
    swapped = 4 - exchange(2)
    late = 5 * exchange(2, swapped, 4 - swapped, k1=1.2) - 1
    assert_simulates(problem, [exchange(1), swapped, late, 2 * exchange(0.5) + 3, 0])
    assert problem.simulate().simulation[4] == pytest.approx(1e-30, abs=0, rel=1e-9)


@pytest.mark.slow
def test_events_fire_before_the_start_and_after_a_condition_of_the_same_time(tmp_path):
    model = [*parameters(x=0, u=0, count=0, k2=1), rate("x", "u - x")]
    model += [event("x > 1", {"count": "count + 1"}), event("u > 2.5", {"count": "count + 10"})]
    model.append(event("time >= 2", {"count": "2 * count"}))
    problem = read(
        tmp_path,
        2,
        model,
        condition="conditionId|targetId|targetValue\nlow|u|2\nhigh|u|3\nadd|count|count + 100",
        experiment="experimentId|time|conditionId\ne|-inf|low\ne|0|high\ne|2|add",
        observable="observableId|observableFormula|noiseFormula\nobs|count|1",
        measurement=f"{V2}\nobs|e|0|0\nobs|e|1|0\nobs|e|2|0\nobs|e|inf|0",
        parameter=ONE_RATE,
    )
    assert_simulates(problem, [11, 11, 222, 222])


def test_a_steady_state_waits_for_a_late_pulse(tmp_path):
    pulse = "piecewise(2, time > 5000 && time < 5001, 0)"
    model = [*parameters(x=0, y=0, u=0, k1=1, k2=1), rule("u", pulse), rate("x", "u")]
    model.append(rate("y", "1e6 * (x + 1 - y)"))
    observables = "observableId|observableFormula|noiseFormula\nobs|y|1"
    problem = read(
        tmp_path, model=model, observable=observables, measurement=f"{V1}\nobs||c0|inf|0"
    )
    assert_simulates(problem, [3])


@pytest.mark.usefixtures("x64")
def test_a_failed_solve_names_its_experiment_or_has_no_likelihood(tmp_path):
    model = [*EXCHANGE, *parameters(x=0), rate("x", "k2")]
    problem = read(tmp_path, model=model, measurement=f"{V1}\nobs|c0|c0|1|0")
    with pytest.raises(
        pnup.SolverError, match=r"pre-equilibration of 'c0:c0'.*never comes to rest"
    ):
        problem.log_likelihood()
    assert jax.jit(problem.log_likelihood)(problem.nominal) == -np.inf
    assert np.isfinite(problem.log_likelihood({"k2": 0}))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_experiments_follow_the_closed_form(tmp_path, seed):
    rng = np.random.default_rng(seed)
    conditions = {
        f"c{i}": {
            key: rng.uniform(0.2, 3)
            for key in rng.choice(["A", "B", "k1", "cell"], 2, replace=False)
        }
        for i in range(5)
    }
    periods, rows, expected = [], [], []
    for key in "efg":
        times = [*[-np.inf][: rng.integers(2)], *np.sort(rng.uniform(-2, 4, rng.integers(1, 4)))]
        now = {"A": 3.0, "B": 1.0, "k1": 0.8}
        for number, (start, end) in enumerate(zip(times, [*times[1:], 5], strict=True)):
            name = rng.choice(list(conditions))
            periods.append((key, start, name))
            if not number:  # The model states B as an amount.
                now["B"] = 2 / conditions[name].get("cell", 2)
            now |= conditions[name]
            if start > -np.inf:
                rows.append(("obs", key, (start + end) / 2, 0))
                expected.append(exchange((end - start) / 2, now["A"], now["B"], now["k1"]))
            a = exchange(end - start, now["A"], now["B"], now["k1"])
            now |= {"A": a, "B": now["A"] + now["B"] - a}
    changes = [(name, *pair) for name, values in conditions.items() for pair in values.items()]
    problem = read(
        tmp_path,
        2,
        condition=table("conditionId|targetId|targetValue", changes),
        experiment=table("experimentId|time|conditionId", periods),
        measurement=table(V2, rows),
        parameter=ONE_RATE,
    )
    assert_simulates(problem, expected)
