"""Reference values, and the small problem that many tests share so that it compiles once."""

import json
from pathlib import Path

import numpy as np

import pnup_ppl as pnup
from pnup_ppl import problems

ROOT = Path(__file__).parent.parent
EK1_CASES = json.loads((ROOT / "tests/reference/ek1.json").read_text())
MOMENT_CASES = json.loads((ROOT / "tests/reference/moments.json").read_text())

TS = np.linspace(0, 2, 5)
FINE = pnup.EK1(dt=0.02)


def decay(t, y, p):
    return -p["k"] * y


def moment_problem(name):
    system, prior = name.split("/")
    if system == "sir":
        return problems.sir()
    if prior == "narrow":
        narrow = problems.lotka_volterra(lambda mean, _: problems.gaussian(mean, 1e-5))
        return narrow._replace(ts=np.linspace(0, 0.5, 11))
    return getattr(problems, system)(getattr(problems, prior))


def scaled_error(value, truth, true_std):
    """The largest difference, over each state's largest true standard deviation."""
    return np.max(np.abs(np.asarray(value) - truth) / np.max(true_std, axis=0))
