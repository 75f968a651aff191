"""What a file's elements mean, against values worked out by hand. Nothing is solved here."""

import math

import libsbml
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pnup_ppl as pnup
from tests.readers.sbml.models import (
    DECAY,
    at,
    compartment,
    function,
    initial,
    parameter,
    parameters,
    rate,
    reaction,
    rule,
    sbml,
    slopes,
    species,
)


def read(*parts, **attributes):
    return pnup.read_sbml(sbml(*parts, **attributes))


def test_a_model_shows_what_its_file_holds():
    model = read(
        *DECAY, parameter("twice"), initial("twice", "2 * k"), parameter("x"), rule("x", "k")
    )
    assert model.params == {"k": 0.5, "twice": 1.0, "cell": 2.0}
    assert model.species == {"S": 3.0, "P": 0.0}
    assert model.reactions == ["decay"]
    assert "species=2" in repr(model)


def test_outputs_are_amounts_concentrations_sizes_and_rates():
    model = read(*DECAY)
    assert at(model, ["S", "[S]", "cell", "k", "decay"]) == [6, 3, 2, 0.5, 3]
    assert slopes(model) == {"S": -3, "P": 6}
    arguments = model.arguments()
    assert list(arguments.outputs(0.0, arguments.y0({}), {})) == ["[S]", "[P]"]


@pytest.mark.parametrize("level, version", [(1, 2), (2, 1), (2, 4), (2, 5), (3, 1)])
def test_all_levels_mean_the_same(level, version):
    parts = [
        compartment(size=2),
        species("S", amount=6),
        *DECAY[2:],
        parameter("x", 1),
        rate("x", "S^2"),
    ]
    document = libsbml.readSBMLFromString(sbml(*parts))
    assert document.setLevelAndVersion(level, version, False)
    model = pnup.read_sbml(libsbml.writeSBMLToString(document))
    assert slopes(model) == {"x": 9, "S": -3, "P": 6}


def test_level_1_has_formulas_as_text_and_fractions_for_stoichiometries():
    model = pnup.read_sbml("""
        <sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="1"><model name="old">
        <listOfCompartments><compartment name="c"/></listOfCompartments>
        <listOfSpecies><specie name="S" compartment="c" initialAmount="4"/></listOfSpecies>
        <listOfReactions><reaction name="r"><listOfReactants>
        <specieReference specie="S" stoichiometry="3" denominator="2"/></listOfReactants>
        <kineticLaw formula="k * (sqr(S) + sqrt(S) + log(S) + log10(S) + pow(S, 3))">
        <listOfParameters><parameter name="k" value="2"/></listOfParameters></kineticLaw>
        </reaction></listOfReactions></model></sbml>""")
    assert model.params == {"c": 1, "r_k": 2}
    assert slopes(model) == approx({"S": -3 * (16 + 2 + math.log(4) + math.log10(4) + 64)})


def test_a_local_parameter_hides_a_global_one_and_gets_an_id_of_its_own():
    second = reaction("back", {"P": 1}, {}, "k", k=7)
    model = read(*DECAY, second, parameter("back_k", 100))
    assert model.params == {"k": 0.5, "back_k": 100, "cell": 2, "back_k_1": 7}
    assert at(model, ["decay", "back"], params={"back_k_1": 9}) == [3, 9]


def test_a_function_takes_its_arguments_all_at_once():
    functions = (
        function("f", "lambda(a, b, a - 2 * b)"),
        function("g", "lambda(b, a, f(b, f(a, b)))"),
    )
    model = read(*functions, *parameters(a=1, b=10, x=None), rule("x", "g(a, b)"))
    assert at(model, ["x"]) == [1 - 2 * (10 - 2 * 1)]


def test_initial_assignments_follow_what_is_overridden():
    chain = initial("S", "total / cell"), initial("total", "10 * k")
    model = read(*DECAY, parameter("total"), *chain)
    assert at(model, ["S", "[S]"]) == [5, 2.5]
    assert at(model, ["S", "[S]"], params={"k": 1, "cell": 4}) == [10, 2.5]
    assert at(model, ["S"], params={"total": 7}) == [7]
    assert at(model, ["S"], params=pd.Series({"S": 7})) == [14]


def test_a_species_id_sets_the_value_that_the_file_states():
    model = read(*DECAY)
    assert at(model, ["S", "P"], params={"S": 5, "P": 5}) == [10, 5]
    assert at(model, ["S", "P"], params={"[S]": 5, "[P]": 5}) == [10, 10]
    assert at(model, ["S", "P"], params=model.species | model.params) == at(model, ["S", "P"])
    assert at(model, ["[S]", "S"], params={"cell": 10}) == [3, 30]


def test_reactions_leave_boundary_species_and_catalysts_alone():
    others = species("B", amount=1, boundaryCondition=True), species("E", amount=1)
    making = reaction("making", {"B": 1, "E": 1}, {"S": 1, "E": 1}, "B * E")
    assert slopes(read(*DECAY, *others, making)) == {"S": -3 + 0.25, "P": 6}


def test_amounts_stay_when_a_compartment_grows():
    fixed = species("C", concentration=1, constant=True)
    held = species("H", concentration=1), rate("H", "0")
    rates = *parameters(dS=None, dC=None), rule("dS", "rateOf(S)"), rule("dC", "rateOf(C)")
    model = read(*DECAY, rate("cell", "0.4"), fixed, *held, *rates)
    assert at(model, ["C", "[C]", "H", "[H]"], cell=4.0) == [2, 0.5, 4, 1]
    assert at(model, ["dS", "dC"]) == approx([-1.5 - 3 * 0.2, -0.2])


def test_stoichiometries_can_vary_and_be_converted():
    parts = [compartment(), species("A", amount=1), species("B", amount=0, conversionFactor="own")]
    factors = [x.replace('"false"', '"true"') for x in parameters(own=5, common=7)]
    turning = reaction("turning", {"A": 1}, {"B": "n"}, "A"), rule("n", "1 + time")
    model = read(*parts, *factors, *turning, conversionFactor="common")
    assert slopes(model, t=2.0) == {"A": -7, "B": 15}


def test_a_species_in_a_point_is_an_amount():
    point = compartment("membrane", None, spatialDimensions=0)
    model = read(
        point, species("R", amount=3, compartment="membrane"), reaction("r", {"R": 1}, {}, "R")
    )
    assert slopes(model) == {"R": -3}


def test_a_long_chain_of_rules_and_a_long_sum_are_read():
    n = 1500
    chain = [rule(f"x{i}", f"x{i + 1} + 1") for i in range(n)]
    long_sum = "<apply><plus/>" + "<cn>1</cn>" * n + "</apply>"
    model = read(*(parameter(f"x{i}") for i in range(n + 1)), *chain, rule(f"x{n}", long_sum))
    assert at(model, ["x0"]) == [2 * n]


def test_a_random_network_has_the_slopes_of_its_stoichiometric_matrix():
    random = np.random.default_rng(1)
    for _ in range(10):
        sizes, homes = random.uniform(0.5, 2, 2), random.integers(2, size=5)
        amounts, are_amounts = random.uniform(1, 2, 5), random.random(5) < 0.5
        consumed, produced = random.integers(3, size=(2, 6, 5))
        parts = [compartment(f"c{i}", size) for i, size in enumerate(sizes)]
        for i in range(5):
            meaning = {"hasOnlySubstanceUnits": bool(are_amounts[i])}
            parts.append(species(f"S{i}", amount=amounts[i], compartment=f"c{homes[i]}", **meaning))
        for j in range(6):
            sides = [{f"S{i}": n for i, n in enumerate(x[j]) if n} for x in (consumed, produced)]
            law = " * ".join(["1", *(f"{name}^{n}" for name, n in sides[0].items())])
            parts.append(reaction(f"v{j}", *sides, law))
        rates = (np.where(are_amounts, amounts, amounts / sizes[homes]) ** consumed).prod(axis=1)
        found = slopes(read(*parts))
        assert [found.get(f"S{i}", 0) for i in range(5)] == approx(rates @ (produced - consumed))


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"params": {"K": 1}}, ValueError, "params names 'K'.*did you mean 'k'"),
        ({"params": {"kf": 1}}, ValueError, "did you mean 'back_kf'"),
        ({"params": {"decay": 1}}, ValueError, "the reaction 'decay'"),
        ({"params": {"x": 1}}, ValueError, "an assignment rule sets"),
        ({"params": {"S": 1, "[S]": 1}}, ValueError, "only one of them"),
        ({"params": {"k": "fast"}}, TypeError, r"params\['k'\]"),
        ({"params": {"k": None}}, ValueError, r"params\['k'\] is NaN"),
        ({"params": {"k": [1, 2]}}, ValueError, r"params\['k'\] has shape \(2,\)"),
        ({"params": [1]}, TypeError, "params must be a dict"),
        ({"outputs": ["[s]"]}, ValueError, r"outputs names '\[s\]'.*did you mean '\[S\]'"),
        ({"outputs": ["zzzz"]}, ValueError, "choose among"),
        ({"outputs": []}, ValueError, "outputs is empty"),
        ({"outputs": 3}, TypeError, "outputs must be a list"),
        ({"outputs": lambda t, y, p: y}, TypeError, r"outputs\(values\)"),
        ({"outputs": [lambda v: 1]}, TypeError, "name it in a dict"),
        ({"outputs": ["2 * s"]}, ValueError, "names 's'.*did you mean 'S'"),
        ({"outputs": {"x": lambda v: v["s"]}}, ValueError, "names 's'.*did you mean 'S'"),
        ({"outputs": ["log(S)"]}, ValueError, r"ln\(a\) or log10"),
        ({"outputs": ["S ** 2"]}, ValueError, "no formula of SBML"),
        ({"outputs": ["eval(S)"]}, ValueError, "calls 'eval'"),
        ({"outputs": ["S+" * 5000 + "S"]}, ValueError, "too long"),
        ({"outputs": ["x"]}, ValueError, r"no value for 'open'.*params=\{'open': 1.0\}"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    others = *parameters(open=None, x=None), rule("x", "open"), reaction("back", {}, {}, "kf", kf=1)
    with pytest.raises(error, match=message):
        read(*DECAY, *others).solve([0, 1], **arguments)
