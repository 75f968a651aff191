"""Read a problem's YAML file and all that it names. Importing this module imports `petab`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jsonschema
import yaml
from petab.v1.yaml import validate_yaml_syntax
from petab.versions import parse_version

from pnup_ppl.readers.petab import version1, version2
from pnup_ppl.readers.petab.consistency import check_ids
from pnup_ppl.readers.petab.maths import FormulaReader
from pnup_ppl.readers.petab.sheets import beside, located, read_sheet, text_of
from pnup_ppl.readers.petab.tables import Tables
from pnup_ppl.readers.sbml import loading as sbml
from pnup_ppl.readers.sbml.text import read_file

_MOST_BYTES = 2**20
_KINDS = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")


def load(path: Path) -> Tables:
    version, config = _read_config(path)
    if version == 1:
        if len(config["problems"]) != 1:
            raise _unsupported(path, "several problems", "list all tables under one of them")
        config |= config["problems"][0] | {"parameter_files": config["parameter_file"]}
    for name, extension in (config.get("extensions") or {}).items():
        if extension.get("required", True):
            raise _unsupported(path, f"the extension {name!r}", "write the problem without it")
    files = {
        kind: [beside(path, name) for name in _listed(config.get(f"{kind}_files"))]
        for kind in _KINDS
    }
    for row in read_sheet(files["mapping"], ["petabEntityId"]).rows:
        if row.cells.get("modelEntityId") not in (None, row.cells.get("petabEntityId")):
            raise ValueError(
                f"{row.place}: an alias in the mapping table is not supported; use the model's own "
                "id, and make a local parameter global"
            )

    equations = sbml.load(read_file(beside(path, _model_file(path, config))))
    read_tables = (version1 if version == 1 else version2).read_tables
    fields = read_tables(files, FormulaReader(equations.formulas))
    tables = Tables(name=path.name, version=version, equations=equations, **fields)
    if not tables.measurements:
        raise ValueError(f"{path.name} has no measurements; list some under measurement_files")
    check_ids(tables)
    return tables


def _read_config(path: Path) -> tuple[int, dict[str, Any]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}; give a problem's YAML file")
    text = text_of(path, _MOST_BYTES)
    try:
        # A few nested aliases can stand for billions of entries, which the validation would visit.
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text)):
            raise _unsupported(path, "an alias of YAML", "write the entry out")
        config = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path.name} is not YAML; give a problem's YAML file. {error}") from None
    if not isinstance(config, dict) or "format_version" not in config:
        raise ValueError(f"{path.name} has no format_version; give a problem's YAML file")
    try:
        with located(path.name):
            validate_yaml_syntax(config)
            return parse_version(config["format_version"])[0], config
    except jsonschema.ValidationError as error:
        raise ValueError(f"{path.name}, at {error.json_path}: {error.message}") from None


def _model_file(path: Path, config: dict[str, Any]) -> str:
    models = [{"location": x, "language": "sbml"} for x in _listed(config.get("sbml_files"))]
    models += (config.get("model_files") or {}).values()
    if len(models) != 1:
        raise _unsupported(path, f"{len(models)} models", "give the problem one SBML model")
    if models[0]["language"].lower() != "sbml":
        raise _unsupported(path, f"a model in {models[0]['language']!r}", "export it as SBML")
    return models[0]["location"]


def _listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


def _unsupported(path: Path, feature: str, remedy: str) -> ValueError:
    return ValueError(f"{path.name} has {feature}, which read_petab does not support; {remedy}")
