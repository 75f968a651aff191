"""A program that was written against a released version must keep working in every later one.

These tests are such a program. They import nothing but `pnup_ppl` and `pnup_ppl.problems`. When a
release adds a name, an argument or a member, add it here. Never change or remove what is listed:
if one of these tests fails, mend the package.
"""

import inspect
import math
import operator

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pnup_ppl as pnup
from pnup_ppl import problems

WIENER = pnup.IntegratedWiener()


# fmt: off
def filter_options(
    order=4, dt=None, rtol=1e-6, atol=None, smooth=False, calibration=None, process=WIENER,
    jumps=(), max_steps=None, *, max_dt=None, gradient="auto",
): ...


# Each released call, written as a function with the same arguments and defaults.
CALLS = {
    "pnup.propagate": (
        lambda f, y0, ts, params=None, *, rule=None, solver=None, t0=None, names=None, key=None,
        on_failure="raise", keep_components=None, chunk_size=None, progress=None, devices=None,
        executor=None, outputs=None, jumps=None: ...
    ),
    "pnup.propagate_model": (
        lambda model, model_args=(), model_kwargs=None, *, site=None, posterior=None, params=None,
        rule=None, names=None, key=None, on_failure="raise", keep_components=None, chunk_size=None,
        progress=None, devices=None, executor=None: ...
    ),
    "pnup.solve": (
        lambda f, y0, ts, params=None, *, solver=None, t0=None, outputs=None, jumps=None: ...
    ),
    "pnup.ode": (
        lambda name, f, y0, ts, params=None, *, solver=None, t0=None, outputs=None, jumps=None: ...
    ),
    "pnup.load": lambda path: ...,
    "pnup.read_doses": (
        lambda table, compartments, *, subject=None, lag=None, bioavailability=None, rate=None,
        duration=None: ...
    ),
    "pnup.Doses.observations": lambda self, compartment=None: ...,
    "pnup.Doses.covariate": lambda self, name: ...,
    "pnup.Adaptive": lambda tol=1e-3, max_nodes=1_200_000: ...,
    "pnup.Gauss": lambda n: ...,
    "pnup.ImportanceGaussHermite": lambda n: ...,
    "pnup.SparseGrid": lambda level: ...,
    "pnup.SphericalCubature": lambda: ...,
    "pnup.Unscented": lambda kappa=None, alpha=1.0: ...,
    "pnup.MonteCarlo": lambda n: ...,
    "pnup.QuasiMonteCarlo": lambda n: ...,
    "pnup.EK1": filter_options,
    "pnup.SparseEK1": filter_options,
    "pnup.DiagonalEK1": filter_options,
    "pnup.EK0": filter_options,
    "pnup.Classical": (
        lambda solver=None, rtol=1e-6, atol=None, *, jumps=(), max_steps=None, max_dt=None,
        gradient="auto": ...
    ),
    "pnup.Jump": lambda times, change=None: ...,
    "pnup.Event": lambda when, change=None, *, direction=0, stop=False, replace=False: ...,
    "pnup.SteadyState": lambda start, *, params=None, period=None: ...,
    "pnup.IntegratedWiener": lambda: ...,
    "pnup.IntegratedOrnsteinUhlenbeck": lambda rate: ...,
    "pnup.Matern": lambda length_scale: ...,
    "pnup.Mixture.quantile": lambda self, q, *, method="propagated": ...,
    "pnup.Mixture.interval": lambda self, prob=0.95, *, method="propagated": ...,
    "pnup.Mixture.sample": lambda self, key, n, *, method="propagated": ...,
    "pnup.Mixture.expect": lambda self, g, *, return_error=False, tol=None, max_draws=32768: ...,
    "pnup.Mixture.probability": (
        lambda self, event, *, return_error=False, tol=None, max_draws=32768: ...
    ),
    "pnup.Mixture.sensitivity": lambda self, *, tol=0.01, max_solves=200_000: ...,
    "pnup.Mixture.as_distribution": lambda self: ...,
    "pnup.Mixture.to_arviz": lambda self, num_draws=None, *, group="posterior", add_to=None: ...,
    "pnup.Mixture.to_xarray": lambda self, quantiles=None: ...,
    "pnup.Mixture.save": lambda self, path, *, num_draws=None: ...,
    "pnup.Mixture.plot": (
        lambda self, ax=None, *, prob=(0.5, 0.8, 0.95), states=None, method="propagated",
        trajectories=0, data=None, reference=None, color=None, label=None: ...
    ),
    "pnup.Mixture.plot_variance": lambda self, ax=None, *, states=None, share=False: ...,
    "pnup.Mixture.plot_phase": (
        lambda self, ax=None, *, states=None, trajectories=20, times=None, data=None: ...
    ),
    "pnup.Mixture.peak": lambda self, state, *, between=None: ...,
    "pnup.Mixture.trough": lambda self, state, *, between=None: ...,
    "pnup.Mixture.time_of_peak": lambda self, state, *, between=None: ...,
    "pnup.Mixture.integral": lambda self, state, *, between=None: ...,
    "pnup.Mixture.time_above": lambda self, state, level, *, between=None: ...,
    "pnup.Mixture.first_crossing": lambda self, state, level, *, between=None, direction=0: ...,
    "pnup.Mixture.derive": lambda self, g: ...,
    "pnup.Mixture.summary": lambda self, quantiles=(0.025, 0.5, 0.975), *, method="propagated": ...,
    "pnup.contrast": lambda a, b, how=operator.sub: ...,
    "pnup.Quantity.quantile": lambda self, q: ...,
    "pnup.Quantity.interval": lambda self, prob=0.95: ...,
    "pnup.Quantity.sample": lambda self, key, n: ...,
    "pnup.Quantity.exceedance": lambda self, level, *, return_error=False: ...,
    "pnup.Quantity.sensitivity": lambda self, *, tol=0.01, max_solves=200_000: ...,
    "pnup.Quantity.to_arviz": lambda self, num_draws=None, *, group="posterior", add_to=None: ...,
    "pnup.Quantity.plot": (
        lambda self, ax=None, *, prob=0.95, entries=None, color=None, label=None: ...
    ),
    "pnup.Sensitivity.plot": lambda self, ax=None, *, states=None: ...,
    "pnup.Path.observed": (
        lambda self, noise_std, *, states=None, matrix=None, solver_scale=1.0: ...
    ),
    "pnup.Observed.log_prob": lambda self, value, intermediates=None: ...,
    "pnup.Observed.sample": lambda self, key, sample_shape=(): ...,
    "pnup.shared": lambda x: ...,
    "pnup.per_subject": lambda x: ...,
    "pnup.read_petab": lambda path, *, rtol=1e-6, max_steps=None: ...,
    "pnup.PetabProblem.simulate": lambda self, params=None: ...,
    "pnup.PetabProblem.log_likelihood": lambda self, params=None: ...,
    "pnup.PetabProblem.model": lambda self, observed=True: ...,
    "pnup.PetabProblem.fit": lambda self, starts=20, *, key=None, progress=None, executor=None: ...,
    "pnup.PetabProblem.propagate": (
        lambda self, ts, *, condition=None, params=None, posterior=None, outputs=None,
        **options: ...
    ),
    "pnup.PetabFit.draws": lambda self, n=1000, *, key=None: ...,
    "pnup.PetabFit.plot": lambda self, observables=None, *, ax=None: ...,
    "pnup.read_sbml": lambda path: ...,
    "pnup.SbmlModel.propagate": lambda self, ts, params=None, *, outputs=None, **options: ...,
    "pnup.SbmlModel.solve": lambda self, ts, params=None, *, outputs=None, **options: ...,
    "pnup.SbmlModel.ode": lambda self, name, ts, params=None, *, outputs=None, **options: ...,
    "pnup.SbmlModel.arguments": lambda self, params=None, *, outputs=None, t0=0.0: ...,
    "problems.Problem": lambda f, y0, ts, params: ...,
    "problems.gaussian": lambda mean, variance: ...,
    "problems.uniform": lambda mean, variance: ...,
    "problems.known": lambda mean, variance: ...,
    "problems.linear": lambda prior=problems.gaussian: ...,
    "problems.logistic": lambda prior=problems.gaussian: ...,
    "problems.fitzhugh_nagumo": lambda prior=problems.gaussian: ...,
    "problems.lotka_volterra": lambda prior=problems.gaussian: ...,
    "problems.van_der_pol": lambda prior=problems.gaussian: ...,
    "problems.sir": lambda: ...,
    "problems.robertson": lambda: ...,
    "problems.hires": lambda: ...,
    "problems.stiff_van_der_pol": lambda: ...,
    "problems.lorenz96": lambda size: ...,
}
# fmt: on
OTHER_NAMES = {"Solution", "AccuracyWarning", "SolverError"}

TS = np.linspace(0, 2, 5)
Y0 = {"gut": 1.0, "blood": 0.0}
SOLVER = pnup.EK1(dt=0.02)
SPREAD = 0.2


def absorption(t, y, p):
    return {"gut": -p["k"] * y["gut"], "blood": p["k"] * y["gut"]}


def gut_at_quantile(q):
    """The gut holds exp(−k·t), which falls as the lognormal k rises."""
    return np.exp(-stats.lognorm.isf(q, SPREAD) * TS)


TRUE_GUT = np.array([gut_at_quantile(q) for q in (np.arange(2000) + 0.5) / 2000])


@pytest.fixture(scope="module")
def result():
    return pnup.propagate(absorption, Y0, TS, {"k": dist.LogNormal(0, SPREAD)}, solver=SOLVER)


def find(dotted):
    first, *rest = dotted.split(".")
    found = {"pnup": pnup, "problems": problems}[first]
    for name in rest:
        found = getattr(found, name)
    return found


def test_every_released_name_is_exported():
    released = {name.split(".")[1] for name in CALLS if name.startswith("pnup.")} | OTHER_NAMES
    assert released == set(pnup.__all__), "a name was lost, or a new one is not listed here"
    assert all(hasattr(pnup, name) for name in released)
    assert hasattr(problems, "Uncertainty")
    assert pnup.__version__.count(".") >= 2
    assert issubclass(pnup.SolverError, RuntimeError)
    assert issubclass(pnup.AccuracyWarning, UserWarning)


@pytest.mark.parametrize("name", CALLS)
def test_every_released_argument_keeps_its_name_place_and_default(name):
    released = inspect.signature(CALLS[name]).parameters
    present = inspect.signature(find(name)).parameters
    for place, old in enumerate(released.values()):
        new = present[old.name]
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD)
        if old.kind == old.POSITIONAL_OR_KEYWORD:
            assert list(present).index(old.name) == place
        if old.default is not old.empty:
            assert new.default == old.default
    added = [argument for argument in present.values() if argument.name not in released]
    assert all(argument.default is not argument.empty for argument in added)


def test_rules_and_solvers_show_the_options_that_they_were_given():
    shared = {"rtol": 1e-3, "atol": 1e-9, "max_steps": 50, "max_dt": 0.5, "gradient": "reverse"}
    filters = {"order": 2, "dt": 0.1, "smooth": True, "calibration": "dynamic", **shared}
    options = {
        pnup.Adaptive: {"tol": 0.01, "max_nodes": 99},
        pnup.Gauss: {"n": 3},
        pnup.ImportanceGaussHermite: {"n": 3},
        pnup.MonteCarlo: {"n": 8},
        pnup.QuasiMonteCarlo: {"n": 8},
        pnup.SparseGrid: {"level": 2},
        pnup.Unscented: {"kappa": 1.0, "alpha": 0.5},
        pnup.EK1: {**filters, "process": pnup.Matern(2.0)},
        pnup.DiagonalEK1: {**filters, "jumps": (pnup.Jump([1.0], 2.0),)},
        pnup.EK0: filters,
        pnup.Classical: shared,
        pnup.Jump: {"times": (1.0, 2.0), "change": 3.0},
        pnup.IntegratedOrnsteinUhlenbeck: {"rate": 2.0},
        pnup.Matern: {"length_scale": 2.0},
    }
    for kind, given in options.items():
        made = kind(**given)
        assert {name: getattr(made, name) for name in given} == given
        assert made == kind(**given)


def test_the_example_problems_hold_the_first_four_arguments_of_propagate():
    states = {"linear": 1, "logistic": 1, "fitzhugh_nagumo": 2, "lotka_volterra": 2}
    made = [(getattr(problems, name)(problems.known), size) for name, size in states.items()]
    made += [(problems.van_der_pol(problems.known), 2), (problems.stiff_van_der_pol(), 2)]
    made += [(problems.robertson(), 3), (problems.hires(), 8), (problems.lorenz96(5), 5)]
    for problem, size in made:
        f, y0, ts, params = problem
        assert problem._fields[:4] == ("f", "y0", "ts", "params")
        assert np.size(f(ts[0], np.asarray(y0), params)) == size
    assert set(problems.sir().params) == {"beta", "gamma", "i0"}
    assert problems.gaussian(1.0, 4.0).variance == pytest.approx(4)
    assert problems.uniform(1.0, 4.0).high == pytest.approx(1 + 2 * 1.96)


def test_the_moments_and_components_of_a_mixture(result):
    n = len(result.weights)
    assert isinstance(result, pnup.Mixture)
    assert_array_equal(result.ts, TS)
    assert result.names == ("gut", "blood")
    assert_allclose(result.mean["gut"], TRUE_GUT.mean(axis=0), atol=1e-4)
    assert_allclose(result.std["gut"], TRUE_GUT.std(axis=0), atol=1e-4)
    parts = result.parametric_variance["gut"] + result.numerical_variance["gut"]
    assert_allclose(result.variance["gut"], parts)
    assert_allclose(result.covariance, result.parametric_covariance + result.numerical_covariance)
    assert_allclose(result.covariance[:, 0, 0], parts)

    assert result.has_components is True
    assert result.weights.sum() == pytest.approx(1)
    assert_allclose(result.component_means[..., 0], np.exp(-np.outer(result.nodes["k"], TS)), 1e-4)
    assert result.component_variances.shape == (n, 5, 2)
    assert result.component_covariances.shape == (n, 5, 2, 2)

    assert result.success is True and result.converged is True
    assert 0 <= result.quadrature_error <= 1e-3
    assert result.failed_weight == result.coarse_weight == 0
    assert result.num_steps == 100 and result.num_solves >= n
    assert result.num_scout_solves >= result.num_filter_solves >= n
    assert_array_equal(jax.tree.map(lambda leaf: leaf, result).mean["gut"], result.mean["gut"])


def test_the_questions_that_a_mixture_answers(result):
    low, high = result.interval(0.9)
    assert_allclose(low["gut"], gut_at_quantile(0.05), atol=1e-3)
    assert_allclose(high["gut"], gut_at_quantile(0.95), atol=1e-3)
    assert_allclose(result.quantile(0.5)["gut"], gut_at_quantile(0.5), atol=1e-3)
    assert_allclose(result.quantile(0.5, method="normal")["gut"], result.mean["gut"])
    assert result.quantile([0.1, 0.9], method="mixture")["gut"].shape == (2, 5)
    assert result.sample(jax.random.key(0), 7)["blood"].shape == (7, 5)
    assert result.sample(1, 7, method="mixture")["blood"].shape == (7, 5)

    mean, error = result.expect(lambda y: y["gut"][-1], return_error=True)
    assert mean == pytest.approx(TRUE_GUT[:, -1].mean(), abs=1e-3) and 0 < error < 1e-3
    assert result.probability(lambda y: y["gut"][-1] > math.exp(-2)) == pytest.approx(0.5, abs=2e-3)

    mixture = result.as_distribution()
    assert isinstance(mixture, dist.MixtureSameFamily)
    assert (mixture.batch_shape, mixture.event_shape) == ((5,), (2,))

    indices = result.sensitivity()
    assert isinstance(indices, pnup.Sensitivity)
    assert_array_equal(indices.ts, TS)
    assert result.dates is None and indices.dates is None
    assert indices.first["k"]["gut"][-1] == indices.total["k"]["gut"][-1] == 1
    assert indices.error["k"]["gut"][-1] < 0.01


def test_the_members_of_a_quantity(result):
    last = result.derive(lambda y: y["gut"][-1])
    assert isinstance(last, pnup.Quantity)
    assert last.mean == pytest.approx(TRUE_GUT[:, -1].mean(), abs=1e-3)
    assert last.std == pytest.approx(TRUE_GUT[:, -1].std(), abs=1e-3)
    assert 0 < last.error < 1e-3 and last.never == 0
    assert list(result.summary().columns[:2]) == ["mean", "sd"]


def test_the_reports_of_a_mixture(result, tmp_path):
    assert set(result.to_arviz(num_draws=8).posterior.data_vars) == {"gut", "blood", "k"}
    assert np.asarray(result).shape[2:] == (5, 2)
    dataset = result.to_xarray(quantiles=[0.5])
    assert isinstance(dataset, xarray.Dataset)
    assert_array_equal(dataset["mean"].sel(state="gut"), result.mean["gut"])
    assert dataset["quantiles"].dims == ("q", "time", "state")

    indices = result.sensitivity()
    for shown in (result, indices):
        assert "gut" in repr(shown) and "gut" in shown._repr_html_()
    for axes in (result.plot(), result.plot_variance(), indices.plot()):
        assert [panel.get_xlabel() for panel in axes] == ["time", "time"]
    assert result.plot_phase().get_xlabel() == "gut"
    plt.close("all")

    result.save(tmp_path / "result.nc")
    loaded = pnup.load(tmp_path / "result.nc")
    assert isinstance(loaded, pnup.Mixture)
    assert_array_equal(loaded.quantile(0.5)["gut"], result.quantile(0.5)["gut"])


def test_the_members_of_a_dosing_table(tmp_path):
    (tmp_path / "study.csv").write_text("ID,TIME,AMT,DV,WT\n4,0,100,.,70\n4,2,.,3.5,70\n")
    doses = pnup.read_doses(tmp_path / "study.csv", {1: "gut"})
    assert isinstance(doses, pnup.Doses)
    assert doses.subjects == (4,) and doses.covariate("WT") == 70
    samples = doses.observations()
    for members in ([samples.times, samples.values, samples.mask], [*samples]):
        assert_array_equal(members, [[2], [3.5], [True]])


def check_solution(solution):
    assert isinstance(solution, pnup.Solution)
    assert_array_equal(solution.ts, TS)
    assert solution.dates is None
    assert_allclose(solution.mean["gut"], np.exp(-TS), atol=1e-6)
    assert_allclose(solution.covariance[:, 0, 0], solution.std["gut"] ** 2, rtol=1e-5)
    assert solution.diffusion > 0 and solution.num_steps == 100
    assert solution.success and not solution.coarse
    assert "gut" in repr(solution) and "gut" in solution._repr_html_()


@pytest.mark.unoptimised
def test_the_members_of_a_solution():
    check_solution(pnup.solve(absorption, Y0, TS, {"k": 1.0}, solver=SOLVER))


@pytest.mark.unoptimised
def test_the_members_of_a_path_and_of_its_observations(x64):
    with numpyro.handlers.trace() as sites:
        path = pnup.ode("y", absorption, Y0, TS, {"k": 1.0}, solver=SOLVER)
    assert isinstance(path, pnup.Path)
    check_solution(path)
    assert_array_equal(sites["y"]["value"][:, 0], path.mean["gut"])

    observed = path.observed(0.1, states="gut")
    assert isinstance(observed, pnup.Observed) and isinstance(observed, dist.Distribution)
    assert (observed.batch_shape, observed.event_shape) == ((), (5,))
    assert_allclose([observed.mean, observed.loc], [np.exp(-TS)] * 2, atol=1e-6)
    assert_allclose([observed.variance, observed.noise_std**2], 0.01, rtol=1e-6)
    data = observed.sample(jax.random.key(0))
    assert observed.support(data)
    expected = stats.norm.logpdf(data, np.exp(-TS), 0.1).sum()
    assert observed.log_prob(data) == pytest.approx(expected, abs=1e-4)


def test_a_model_propagates_to_the_same_mixture(result):
    def model(ts):
        k = numpyro.sample("k", dist.LogNormal(0, SPREAD))
        pnup.ode("y", absorption, Y0, ts, {"k": k}, solver=SOLVER)

    from_model = pnup.propagate_model(model, (TS,))
    assert isinstance(from_model, pnup.Mixture)
    assert_allclose(from_model.mean["gut"], result.mean["gut"], atol=1e-9)


def test_the_members_of_an_sbml_model():
    model = pnup.read_sbml("""
        <sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model>
        <listOfCompartments><compartment name="c" volume="2"/></listOfCompartments>
        <listOfSpecies><species name="S" compartment="c" initialAmount="4"/></listOfSpecies>
        <listOfReactions><reaction name="r"><listOfReactants><speciesReference species="S"/>
        </listOfReactants><kineticLaw formula="S"/></reaction></listOfReactions></model></sbml>""")
    assert (model.params, model.species, model.reactions) == ({"c": 2}, {"S": 4}, ["r"])
    arguments = model.arguments({"c": 4})
    y0 = arguments.y0(arguments.params)
    assert arguments.f(0.0, y0, arguments.params) == {"S": -1}
    assert arguments.outputs(0.0, y0, arguments.params) == {"[S]": 1}
    assert arguments.jumps == []
