"""How long an SBML model takes to read and compile, and how that grows with its size.

Each row is measured in a new process, with nothing compiled. The job is `propagate` and the 95 %
bands, and its compilation is the first job's time less the second's. The growing model is a
signalling network written here: kinases that are switched on by two earlier ones and off by a
phosphatase, with rate constants over four decades, so that it is stiff. Ten of them are uncertain.
"""

from __future__ import annotations

import argparse
import multiprocessing
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import libsbml
import numpy as np
import numpyro.distributions as dist
import scipy.stats
from common import begin, peak_memory, print_header, print_row, rounded, timed

import pnup_ppl as pnup

SIZES = (25, 100, 250, 500)
NUM_UNCERTAIN = 10
SPREAD = 0.1
TS = np.linspace(0, 20, 41)
NUM_OUTPUTS = 5
POINTS = 8192
TIMED_POINTS = 64
PEER_RTOL = 1e-6


def network(num_species: int) -> str:
    """Return a model with an input, and then kinases that each have an off and an on state."""
    random = np.random.default_rng(0)
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    cell = model.createCompartment()
    cell.setId("cell")
    cell.setSize(2.0)

    def add_species(name: str, concentration: float) -> None:
        species = model.createSpecies()
        species.setId(name)
        species.setCompartment("cell")
        species.setInitialConcentration(concentration)

    def add_reaction(source: str, target: str | None, law: str, rate: float) -> None:
        constant = model.createParameter()
        constant.setId(f"k{model.getNumReactions()}")
        constant.setValue(rate)
        reaction = model.createReaction()
        reaction.setId(f"v{model.getNumReactions()}")
        reaction.addReactant(model.getSpecies(source), 1)
        if target is not None:
            reaction.addProduct(model.getSpecies(target), 1)
        formula = libsbml.parseL3Formula(f"cell * {constant.getId()} * {law}")
        for name in set(law.split()) - {source}:
            if model.getSpecies(name) is not None:
                reaction.addModifier(model.getSpecies(name))
        reaction.createKineticLaw().setMath(formula)

    add_species("on0", 1.0)
    add_reaction("on0", None, "on0", 0.2)
    for i in range(1, (num_species + 1) // 2):
        off, on = f"off{i}", f"on{i}"
        add_species(off, 1.0)
        add_species(on, 0.0)
        speed = 10 ** random.uniform(-1, 3)
        for upstream in random.integers(max(i - 10, 0), i, 2):
            add_reaction(off, on, f"on{upstream} * {off}", speed)
        add_reaction(on, off, f"{on} / ( 0.5 + {on} )", speed / 2)
    if model.getNumSpecies() < num_species:
        add_species("waste", 0.0)
        add_reaction("on0", "waste", "on0", 0.01)
    return libsbml.writeSBMLToString(document)


def ours(path: Path) -> list[str]:
    reading, model = timed(lambda: pnup.read_sbml(path))
    priors = {x: dist.LogNormal(np.log(v), SPREAD) for x, v in uncertain(model.params).items()}
    times = job_times(lambda: model.propagate(TS, priors, outputs=outputs(model)))
    return [rounded(reading), *times, f"{peak_memory() / 1e6:,.0f}"]


def published(folder: Path) -> list[str]:
    """Time the first job of `whole_job.py` on each side, from reading the model on."""
    import petab_models
    import roadrunner_peer
    import whole_job

    warnings.simplefilter("ignore", pnup.AccuracyWarning)
    model = petab_models.Model(folder)
    reading, _ = timed(lambda: pnup.read_sbml(model.text))
    loading, _ = timed(model.simulator)
    # The peer's set-up runs JAX, so it has a process of its own and warms nothing up for us.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:
        event, solving = other.submit(roadrunner_peer.event_and_seconds, folder).result()
    job = whole_job.our_job(model.propagate, event)
    first, again = (timed(job)[0] for _ in range(2))
    our_first, its_first = reading + first, loading + solving
    return list(map(rounded, (first - again, our_first, its_first, its_first / our_first)))


def job_times(propagate: Callable[[], pnup.Mixture]) -> list[str]:
    """Return the seconds of compilation, and those of the compiled job."""
    warnings.simplefilter("ignore", pnup.AccuracyWarning)  # `whole_job.py` reports the accuracy.
    first, again = (timed(lambda: propagate().interval(0.95))[0] for _ in range(2))
    return [rounded(first - again), rounded(again)]


def peer(path: Path) -> list[str]:
    import roadrunner

    model = pnup.read_sbml(path)
    nominal = uncertain(model.params)
    reading, runner = timed(lambda: roadrunner.RoadRunner(str(path)))
    runner.integrator.relative_tolerance = PEER_RTOL
    runner.timeCourseSelections = outputs(model)
    normals = scipy.stats.norm.ppf(scipy.stats.qmc.Sobol(len(nominal), seed=0).random(TIMED_POINTS))
    seconds = 0.0
    for row in np.exp(SPREAD * normals):
        runner.reset()
        for (name, value), factor in zip(nominal.items(), row, strict=True):
            runner.model.setValue(name, value * factor)
        seconds += timed(lambda: runner.simulate(0, TS[-1], len(TS)))[0]
    whole = seconds * POINTS / TIMED_POINTS / multiprocessing.cpu_count()
    return ["", rounded(reading), rounded(whole), ""]


def uncertain(params: dict[str, float]) -> dict[str, float]:
    return {f"k{i}": params[f"k{i}"] for i in range(NUM_UNCERTAIN)}


def outputs(model: pnup.SbmlModel) -> list[str]:
    return [f"[{x}]" for x in model.species if x.startswith("on")][-NUM_OUTPUTS:]


def in_new_process(function: Callable[..., list[str]], *arguments: Any) -> list[str]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def growth_table(sizes: list[int]) -> None:
    print_header("species", "solver", "reading, s", "compiling, s", "the job, s", "memory, MB")
    with tempfile.TemporaryDirectory() as folder:
        for size in sizes:
            path = Path(folder, f"network{size}.xml")
            path.write_text(network(size))
            print_row(size, "the default", *in_new_process(ours, path))
            print_row(size, "libroadrunner", *in_new_process(peer, path))


def published_table(root: Path) -> None:
    import petab_models

    print_header("model", "compiling, s", "our first job, s", "libroadrunner's, s", "its ÷ ours")
    for name, folder in petab_models.model_folders(root).items():
        print_row(name.replace("_", " "), *in_new_process(published, folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=SIZES)
    parser.add_argument("--models", type=Path, help="a folder with a folder for each PEtab model")
    options = parser.parse_args()
    begin("libroadrunner", "python-libsbml")
    if options.models is not None:
        published_table(options.models)
    growth_table(options.sizes)


if __name__ == "__main__":
    main()
