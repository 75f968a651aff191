"""Write small PEtab problems. A table is text with a row on each line, and | between its cells."""

import numpy as np
import yaml

import pnup_ppl as pnup
from tests.readers.sbml.models import compartment, parameters, reaction, sbml, species

EXCHANGE = [
    compartment(size=2),
    species("A", concentration=3),
    species("B", amount=2),
    *parameters(k1=0.8, k2=0.6),
    reaction("forth", {"A": 1}, {"B": 1}, "cell * k1 * A"),
    reaction("back", {"B": 1}, {"A": 1}, "cell * k2 * B"),
]
"""A ⇌ B in a volume of 2, from the concentrations 3 and 1."""

DEFAULTS = {
    1: {
        "condition": "conditionId\nc0",
        "observable": "observableId|observableFormula|noiseFormula\nobs|A|0.5",
        "measurement": "observableId|simulationConditionId|time|measurement\nobs|c0|1|2",
        "parameter": """parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate
            k1|log10|0.01|100|0.8|1
            k2|lin|0|10|0.6|1""",
    },
    2: {
        "observable": "observableId|observableFormula|noiseFormula\nobs|A|0.5",
        "measurement": "observableId|experimentId|time|measurement\nobs||1|2",
        "parameter": """parameterId|lowerBound|upperBound|nominalValue|estimate
            k1|0.01|100|0.8|true
            k2|0|10|0.6|true""",
    },
}


def exchange(t, a=3.0, b=1.0, k1=0.8, k2=0.6, xp=np):
    """Return the concentration of A."""
    rest = k2 * (a + b) / (k1 + k2)
    return rest + (a - rest) * xp.exp(-(k1 + k2) * t)


def table(heading, rows):
    return "\n".join([heading, *("|".join(map(str, row)) for row in rows)])


def write(folder, version=1, model=EXCHANGE, config=None, **tables):
    (folder / "model.xml").write_text(sbml(*model))
    files = {}
    for kind, text in (DEFAULTS[version] | tables).items():
        lines = [line.strip().replace("|", "\t") for line in text.splitlines()]
        (folder / f"{kind}s.tsv").write_text("\n".join(lines) + "\n", "utf-8")
        files[f"{kind}_files"] = [f"{kind}s.tsv"]
    if version == 1:
        content = {"parameter_file": files.pop("parameter_files")[0]}
        content |= {"format_version": 1, "problems": [files | {"sbml_files": ["model.xml"]}]}
    else:
        models = {"main": {"location": "model.xml", "language": "sbml"}}
        content = files | {"format_version": "2.0.0", "model_files": models}
    (folder / "problem.yaml").write_text(yaml.safe_dump(content | (config or {})))
    return folder / "problem.yaml"


def read(folder, version=1, model=EXCHANGE, **tables):
    return pnup.read_petab(write(folder, version, model, **tables))
