"""Files as people save them, files that must be refused, and submodels."""

import gzip
import subprocess
import sys

import pytest

import pnup_ppl as pnup
from pnup_ppl.readers.sbml import limits
from tests.readers.sbml.models import (
    DECAY,
    WITH_COMP,
    definitions,
    element,
    external,
    function,
    initial,
    math,
    parameter,
    parameters,
    reaction,
    rule,
    sbml,
    slopes,
    submodel,
)

PLAIN = sbml(*DECAY, name="Zerfall in µmol")
PACKAGE = "http://www.sbml.org/sbml/level3/version1/{}/version{}"


def with_package(name, required, version=1):
    return f'xmlns:{name}="{PACKAGE.format(name, version)}" {name}:required="{required}"'


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        f'\n\n<?xml version="1.0" encoding="UTF-8"?>\n{PLAIN}\n\n'.encode(),
        f'<?xml version="1.0" encoding="UTF-16"?>{PLAIN}'.encode("utf-16"),
        f"<?xml version='1.0' encoding='ISO-8859-1'?>{PLAIN}".encode("latin-1"),
        PLAIN.replace(
            "<listOfCompartments>", "<notes>no XHTML</notes><listOfCompartments>"
        ).encode(),
        PLAIN.replace('id="k"', 'id="k" units="per_hour" sboTerm="SBO:0000247"').encode(),
        sbml(*DECAY, root=with_package("layout", "false")).encode(),
    ],
    ids=["plain", "windows", "blank lines", "utf-16", "latin-1", "notes", "units", "layout"],
)
def test_the_form_of_a_file_changes_nothing(data, tmp_path):
    path = tmp_path / "modèle 1.xml"
    path.write_bytes(data)
    assert slopes(pnup.read_sbml(path)) == {"S": -3, "P": 6}


OBJECTIVE = """<fbc:listOfObjectives fbc:activeObjective="o"><fbc:objective fbc:id="o"
    fbc:type="maximize"><fbc:listOfFluxObjectives><fbc:fluxObjective fbc:reaction="decay"
    fbc:coefficient="1"/></fbc:listOfFluxObjectives></fbc:objective>
    </fbc:listOfObjectives></model>"""
IN_VERSION_1 = """<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"
    {root}><model {attributes}><listOfReactions>
    <reaction id="decay" reversible="false" fast="{fast}"/></listOfReactions></model></sbml>"""
FLUX_BALANCE = IN_VERSION_1.format(
    root=with_package("fbc", "false", 2), attributes='fbc:strict="false"', fast="false"
)
X = parameter("x", 1)
UNSUPPORTED = {
    "an algebraic rule": sbml(X, element("algebraicRule", math("x - 1"))),
    "a delay in a formula": sbml(X, parameter("y"), rule("y", "delay(x, 1)")),
    "a fast reaction .'decay'": IN_VERSION_1.format(root="", attributes="", fast="true"),
    "flux balance": FLUX_BALANCE.replace("</model>", OBJECTIVE),
    "a constraint": sbml(X, element("constraint", math("x < 2"))),
    "the required package 'qual'": sbml(X, root=with_package("qual", "true")),
    "the required package 'future'": sbml(X, root=with_package("future", "true")),
}


@pytest.mark.parametrize("feature", UNSUPPORTED)
def test_what_is_not_supported_is_refused_by_name(feature):
    with pytest.raises(ValueError, match=f"uses {feature}.*does not support; "):
        pnup.read_sbml(UNSUPPORTED[feature])


def nested(depth):
    return "<apply><minus/>" * depth + "<cn>1</cn>" + "</apply>" * depth


def doubling_functions(count):
    calls = [function(f"f{i + 1}", f"lambda(a, f{i}(a) + f{i}(a + 1))") for i in range(count)]
    return [function("f0", "lambda(a, a)"), *calls, X, rule("x", f"f{count}(1)")]


def doubling_submodels(count):
    pairs = {f"m{i + 1}": [submodel("a", f"m{i}"), submodel("b", f"m{i}")] for i in range(count)}
    return sbml(submodel("top", f"m{count}"), root=WITH_COMP, after=definitions(m0=[X], **pairs))


TOO_DEEP = limits.MOST_DEPTH + 1
BROKEN = {
    "not XML": PLAIN[:-20],
    "root is <html>": "<html></html>",
    "holds no <model>": PLAIN[: PLAIN.index("<model")] + "</sbml>",
    r"(?s)not valid SBML.*Line \d+.*'typo'": sbml(X, rule("x", "typo")),
    "not valid SBML": sbml(X, X),
    "x → y → x|y → x → y": sbml(*parameters(x=1, y=1), rule("x", "y"), initial("y", "x")),
    "calls itself": sbml(function("f", "lambda(a, f(a))"), X, rule("x", "f(1)")),
    "reads 'x'; pass that": sbml(function("f", "lambda(a, a * x)"), X),
    "no kinetic law for the reaction 'r'": sbml(element("reaction", id="r", reversible=False)),
    "'S' no stoichiometry": sbml(*DECAY, reaction("r", {"S": None}, {}, "1")),
    "DOCTYPE": '<!DOCTYPE sbml [<!ENTITY big "1">]>' + PLAIN,
    "a DOCTYPE": '<!DOCTYPE sbml SYSTEM "beside.dtd">' + PLAIN,
    "levels of nesting": sbml(X, rule("x", nested(TOO_DEEP))),
    "terms in one formula": sbml(X, rule("x", f"<apply><plus/>{'<cn>1</cn>' * TOO_DEEP}</apply>")),
    "nesting": sbml(element("assignmentRule", formula="(" * TOO_DEEP + "1" + ")" * TOO_DEEP)),
    "function calls written out": sbml(*doubling_functions(40)),
    "1,000 submodels": doubling_submodels(15),
    "contain themselves": sbml(
        submodel("a", "m"), root=WITH_COMP, after=definitions(m=[submodel("b", "m")])
    ),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_or_boundless_model_is_refused(message):
    with pytest.raises(ValueError, match=message):
        pnup.read_sbml(BROKEN[message])


def test_a_formula_just_within_the_limit_is_read():
    model = pnup.read_sbml(sbml(X, initial("x", nested(limits.MOST_DEPTH // 2 - 10))))
    assert model.params == {"x": 1}


def test_a_file_that_is_no_model_is_refused(tmp_path):
    path = tmp_path / "model.xml"
    with pytest.raises(FileNotFoundError, match="give the path of an SBML file"):
        pnup.read_sbml(path)
    with pytest.raises(TypeError, match="path must be"):
        pnup.read_sbml(None)
    for data, message in [
        (b"\n", "is empty"),
        (gzip.compress(PLAIN.encode()), "is an archive"),
        (PLAIN.encode("latin-1"), "save it as UTF-8"),
        (b" " * (limits.MOST_BYTES + 1), "limit of 32 MiB"),
    ]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            pnup.read_sbml(path)


def test_an_id_is_only_a_name():
    model = pnup.read_sbml(
        sbml(*parameters(__import__=2, exit=None), initial("exit", "__import__"))
    )
    assert model.params == {"__import__": 2, "exit": 2}


def using(source):
    return sbml(submodel("liver", "organ"), root=WITH_COMP, after=external("organ", source))


def test_submodels_are_flattened(tmp_path):
    inner = sbml(submodel("a", "m"), submodel("b", "m"), root=WITH_COMP, after=definitions(m=DECAY))
    assert slopes(pnup.read_sbml(inner), params={"b__k": 1}) == {
        "a__S": -3, "a__P": 6, "b__S": -6, "b__P": 12
    }  # fmt: skip
    (tmp_path / "my parts").mkdir()
    (tmp_path / "my parts" / "cell.xml").write_text(sbml(*DECAY))
    (tmp_path / "my parts" / "organ.xml").write_text(using("cell.xml"))
    (tmp_path / "body.xml").write_text(using("my%20parts/organ.xml"))
    model = pnup.read_sbml(tmp_path / "body.xml")
    assert slopes(model) == {"liver__liver__S": -3, "liver__liver__P": 6}


def test_a_submodel_comes_only_from_the_models_folder(tmp_path):
    outside, folder = tmp_path / "outside.xml", tmp_path / "models"
    outside.write_text(sbml(*DECAY))
    folder.mkdir()
    (folder / "link.xml").symlink_to(outside)
    (folder / "detour.xml").write_text(using("../outside.xml"))
    path = folder / "body.xml"
    for source in "../outside.xml", outside, outside.as_uri(), "link.xml", "detour.xml", "urn:a:b":
        path.write_text(using(source))
        with pytest.raises(ValueError, match="only from the model's own folder"):
            pnup.read_sbml(path)
    with pytest.raises(ValueError, match="give read_sbml its path"):
        pnup.read_sbml(using("outside.xml"))


def test_a_submodels_file_gets_the_same_checks(tmp_path):
    (tmp_path / "body.xml").write_text(using("organ.xml"))
    with pytest.raises(FileNotFoundError, match=r"'organ\.xml', which is missing"):
        pnup.read_sbml(tmp_path / "body.xml")
    for text, message in [
        (BROKEN["DOCTYPE"], "DOCTYPE"),
        (UNSUPPORTED["an algebraic rule"], "an algebraic rule"),
        (UNSUPPORTED["the required package 'qual'"], "'qual'"),
        (using("body.xml"), "contain themselves"),
    ]:
        (tmp_path / "organ.xml").write_text(text)
        with pytest.raises(ValueError, match=message):
            pnup.read_sbml(tmp_path / "body.xml")


def test_without_the_extra_the_package_imports_and_says_what_to_install():
    program = "import sys; sys.modules['libsbml'] = None; import pnup_ppl; pnup_ppl.read_sbml('a')"
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "install it with pip install 'pnup_ppl[sbml]'" in run.stderr
