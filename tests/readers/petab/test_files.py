"""Files as people save them, and bad ones."""

import gc
import pickle

import pytest

import pnup_ppl as pnup
from tests.readers.petab.problems import DEFAULTS, EXCHANGE, exchange, read, write
from tests.readers.sbml.models import parameters, rule

ROWS = DEFAULTS[1]["measurement"]
SCALED = DEFAULTS[1]["parameter"]
OBSERVED = "observableId|observableFormula|noiseFormula"
PRIORS = "parameterId|lowerBound|upperBound|estimate|priorDistribution|priorParameters"
TIMED = "observableId|time|measurement"
CHANGES = "conditionId|targetId|targetValue"
PERIODS = "experimentId|time|conditionId"

# fmt: off
BAD_TABLES = [
    (1, "measurement", f"{ROWS}\n\nobs|c0|2|1,5", "line 4: measurement is '1,5'"),
    (1, "measurement", f"{ROWS}\nobs|c0|2|\nobs|c0|3|1", "line 3: .*null"),
    (1, "measurement", f"{ROWS}\nobs|c0|2|inf", "line 3: .*not finite"),
    (1, "measurement", f"{ROWS}\nobs|c0||1", "line 3: time is empty"),
    (1, "measurement", f"{ROWS}\nobs|c0|-1|1", "line 3: .*before the start"),
    (1, "measurement", f"{ROWS}\nother|c0|2|1\nobs|c0|3|1", "line 3: Observables .*other"),
    (1, "measurement", f"{ROWS}\nobs|c9|2|1", "line 3: .*no 'c9'"),
    (1, "measurement", f"{ROWS}\nobs|c0|2|1|7", "line 3: a cell has no heading"),
    (1, "measurement", f'{ROWS}\nobs|"c0|2|1\nobs|c0|3|1', "line 4: .*quotation marks"),
    (1, "measurement", ROWS.replace("|", ","), "line 1: .*tabs between"),
    (1, "measurement", ROWS.replace("time", "time|time"), "line 1: two columns"),
    (1, "observable", f"{OBSERVED}\nobs|a|1", "line 2: 'a' is neither.*did you mean 'A'"),
    (1, "observable", f"{OBSERVED}\nobs|A|1\nobs|B|1", "line 3: 'obs' stands in .*line 2"),
    (1, "observable", f"{OBSERVED}\nobs|A|1\nB|A|1", "line 3: .*has the id 'B' too"),
    (1, "observable", f"{OBSERVED}\nobs|two|1\ntwo|obs|1", "line 2: .*defined by itself"),
    (1, "observable", f"{OBSERVED}\nobs|A|inf", "line 2: noiseFormula is infinite"),
    (1, "observable", f"{OBSERVED}\nobs|A +|1", "line 2: Error parsing"),
    (1, "observable", f"{OBSERVED}\nobs|__import__('os').getcwd()|1", "line 2: Error parsing"),
    (1, "observable", f"{OBSERVED}\nobs|piecewise(1, A - B, 0)|1", "line 2: .*as a comparison"),
    (1, "observable", f"{OBSERVED}\nobs|piecewise(A, A - B, B)|1", "line 2: .*as a comparison"),
    (1, "observable", f"{OBSERVED}\nobs|{'(' * 3000}A{')' * 3000}|1", "line 2: .*recursion"),
    (1, "observable", f"{OBSERVED}\nobs|{'A+' * 20000}A|1", "line 2: .*beyond the limit"),
    (1, "observable", f"{OBSERVED}|noiseDistribution\nobs|A|1|cauchy", "line 2: .*cauchy"),
    (1, "observable", f"{OBSERVED}|noisedistributon\nobs|A|1|laplace", "line 1: .*did you mean"),
    (1, "condition", "conditionId|kk1\nc0|1", "line 2: nothing .* reads 'kk1'.*'k1'"),
    (1, "condition", "conditionId|ruled\nc0|1", "line 2: the model computes 'ruled'"),
    (1, "parameter", f"{SCALED}\nk3|lin|0|1|1|1", "line 4: nothing .* reads 'k3'"),
    (1, "parameter", f"{SCALED}\nA|lin|0|1|1|1", "line 4: 'A' is a species"),
    (1, "parameter", SCALED.replace("lin|0|10", "lin|10|0"), "line 3: lowerBound greater"),
    (1, "parameter", SCALED.replace("lin", "linear"), "line 3: Expected lin"),
    (1, "parameter", SCALED.replace("0.6|1", "|0"), "line 3: nominalValue is empty"),
    (2, "measurement", f"{TIMED}|experimentId\nobs|1|1\nobs|1|1|e", "line 3: .*{'e'}"),
    (2, "measurement", f"{TIMED}|noiseParameters\nobs|1|1|2", "line 2: No placeholders"),
    (2, "observable", f"{OBSERVED}|observableTransformation\nobs|A|1|log", "line 2: .*version"),
    (2, "parameter", f"{PRIORS}\nk1|0|1|true|beta|1;1", "line 2: priorDistribution: Input should"),
    (2, "parameter", f"{PRIORS}\nk1|0|1|true|normal|1", "line 2: the prior has 1 parameters"),
    (2, "parameter", f"{PRIORS}\nk1|0|1|true|normal|1;0", "line 2: .*positive width"),
    (2, "parameter", f"{PRIORS}\nk1|0|1|true|uniform|2;3", "line 2: .*no range"),
    (2, "parameter", f"{PRIORS}\nk1|0|1|true\nk1|0|2|true", "line 3: .*duplicate"),
    (2, "condition", f"{CHANGES}\nc|A|1\nc|A|2", "line 3: 'A' is set twice"),
    (2, "condition", f"{CHANGES}\nc|k1|1", "line 2 sets 'k1' too"),
    (2, "experiment", f"{PERIODS}\ne|0|c", "line 2: .*no 'c'"),
    (2, "experiment", f"{PERIODS}\ne|inf|", "line 2: time"),
    (2, "mapping", "petabEntityId|modelEntityId\nk|forth.k", "line 2: an alias .* not supported"),
]
# fmt: on


@pytest.mark.parametrize(
    ("version", "kind", "text", "message"), BAD_TABLES, ids=range(len(BAD_TABLES))
)
def test_a_bad_table_is_refused_with_its_file_and_line(tmp_path, version, kind, text, message):
    model = [*EXCHANGE, *parameters(ruled=0), rule("ruled", "A")]
    with pytest.raises(ValueError, match=rf"(?s){kind}s\.tsv, {message}"):
        read(tmp_path, version, model, **{kind: text})


def models(*languages, location="model.xml"):
    return {
        "model_files": {
            f"m{i}": {"location": location, "language": x} for i, x in enumerate(languages)
        }
    }


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (models("pysb"), "a model in 'pysb'"),
        (models("sbml", "sbml"), "2 models"),
        (models("sbml", location="https://example.invalid/model.xml"), "fetches nothing"),
        ({"measurement_files": ["s3://bucket/data.tsv"]}, "fetches nothing"),
        ({"extensions": {"sciml": {"version": "1.0.0", "required": True}}}, "extension 'sciml'"),
        ({"format_version": "3.0.0"}, "unknown PEtab version"),
        ({"observable_files": 3}, r"at \$\.observable_files"),
        ({"measurement_files": []}, "no measurements"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, config, message):
    with pytest.raises(ValueError, match=rf"problem\.yaml.*{message}"):
        read(tmp_path, 2, config=config)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version: !!python/object/apply:os.getcwd []", "is not YAML"),
        ("a: &a [1]\nformat_version: *a", "an alias"),
        ("a: 1", "no format_version"),
        ("observableId\ttime", "is not YAML"),
    ],
)
def test_a_yaml_file_is_only_data(tmp_path, text, message):
    (tmp_path / "problem.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        pnup.read_petab(tmp_path / "problem.yaml")


def test_measurements_must_name_their_experiments_if_there_are_any(tmp_path):
    with pytest.raises(ValueError, match="no column 'experimentId'"):
        read(tmp_path, 2, experiment=f"{PERIODS}\ne|0|", measurement=f"{TIMED}\nobs|1|1")


def test_a_problem_that_estimates_nothing_is_simulated_but_not_fitted(tmp_path):
    problem = read(tmp_path, parameter=SCALED.replace("8|1", "8|0").replace("6|1", "6|0"))
    assert problem.simulate().simulation[0] == pytest.approx(exchange(1))
    with pytest.raises(ValueError, match="estimates no parameter"):
        problem.fit()


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"names 'gone\.tsv'"):
        read(tmp_path, 2, config={"measurement_files": ["gone.tsv"]})
    with pytest.raises(FileNotFoundError, match="YAML file"):
        pnup.read_petab(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_from_a_spreadsheet_reads_like_a_clean_one(tmp_path, encoding):
    path = write(tmp_path)
    lines = [
        "Observable Id \tsimulationConditionId\tTIME\tmeasurement\tnote\t",
        '"obs"\t c0\t1\t2E0\tµM\t',
        "\t\t\t",
    ]
    (tmp_path / "measurements.tsv").write_bytes("\r\n".join(lines).encode(encoding))
    problem = pnup.read_petab(path)
    assert problem.measurements.to_numpy().tolist() == [["obs", "c0", 1, 2, "µM"]]
    assert gc.isenabled()


def test_a_typeset_minus_and_space_are_read(tmp_path):
    problem = read(
        tmp_path,
        measurement=ROWS.replace("1|2", "1|\u22122"),
        observable=f"{OBSERVED}\nobs|\u2212\u00a0A|1",
    )
    assert problem.measurements.measurement[0] == -2
    assert problem.simulate().simulation[0] == pytest.approx(-exchange(1))


def test_a_tower_of_powers_is_not_worked_out_and_equal_bounds_fix_a_parameter(tmp_path):
    problem = read(
        tmp_path,
        observable=f"{OBSERVED}\nobs|A + 1 / 9^9^9^9|1",
        parameter=SCALED.replace("0|10|0.6", "0.6|0.6|0.6"),
    )
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.nominal == {"k1": 0.8}
    assert copy.simulate().simulation[0] == pytest.approx(exchange(1))


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"K1": 1}, ValueError, "params names 'K1'.*did you mean 'k1'"),
        ({"k1": [1, 2]}, TypeError, "one number"),
        ({"k1": float("nan")}, ValueError, "is NaN"),
        ([1, 2], TypeError, "params must be a dict"),
        ({"k1": 1}, ValueError, "no nominalValue for 'k2'"),
    ],
)
def test_bad_params_are_refused(tmp_path, params, error, message):
    problem = read(tmp_path, parameter=SCALED.replace("0.6", ""))
    with pytest.raises(error, match=message):
        problem.log_likelihood(params)
