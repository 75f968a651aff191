"""Chunks, devices, the progress bar and Ctrl-C. None of them may change a result."""

import io
import os
import signal
import subprocess
import sys
import textwrap
import time

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import pnup_ppl as pnup
from pnup_ppl import problems
from pnup_ppl.execution import progress
from tests.support import slow

pytestmark = pytest.mark.unoptimised

PROBLEM = problems.lotka_volterra(problems.uniform)
QUICK = {"rule": pnup.MonteCarlo(300), "solver": pnup.EK1(1, 0.02)}
HEAD = """
import jax, numpy as np, pnup_ppl as pnup
from pnup_ppl import problems
problem = problems.lotka_volterra(problems.uniform)
"""


def start(script, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", HEAD + textwrap.dedent(script)],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | environment,
    )


@pytest.mark.parametrize("solver", [pnup.EK1(2, 0.01), slow(pnup.EK1())], ids=["fixed", "adaptive"])
@pytest.mark.slow
def test_the_chunk_size_changes_only_the_rounding(solver):
    one, other = (
        pnup.propagate(*PROBLEM, rule=pnup.MonteCarlo(150), solver=solver, chunk_size=size)
        for size in (None, 7)
    )
    assert_allclose(other.component_means, one.component_means, rtol=1e-12)
    assert_allclose([other.mean, other.std], [one.mean, one.std], rtol=1e-12)
    # A residual cancels most of its digits, and the solver's variance comes from those left.
    assert_allclose(other.numerical_variance, one.numerical_variance, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chunk_size": 0}, "chunk_size must be an integer of at least 1"),
        ({"progress": "yes"}, "progress must be one of None, True, False"),
        ({"keep_components": "no"}, "keep_components must be one of"),
        ({"devices": 2}, r"devices must be JAX devices, such as jax.devices\(\)"),
        ({"devices": []}, "devices must be JAX devices"),
        ({"executor": "threads"}, "executor must be a distributed.Client, got str"),
        ({"devices": [], "executor": 1}, "devices and executor exclude each other"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pnup.propagate(*PROBLEM, **options)


def test_a_chunk_is_no_larger_than_the_nodes_need_or_the_memory_allows():
    result = pnup.propagate(*PROBLEM, chunk_size=10**9, **QUICK)
    assert_allclose(result.std, pnup.propagate(*PROBLEM, **QUICK).std, rtol=1e-12)
    options = {"rule": pnup.MonteCarlo(10**6), "solver": pnup.EK1(8, smooth=True)}
    with pytest.raises(ValueError, match=r"chunk_size: 1,000,000 nodes at once.*GiB"):
        pnup.propagate(*PROBLEM, chunk_size=10**6, **options)


@pytest.mark.slow
def test_a_large_dense_system_leaves_the_blas_threads_as_it_found_them():
    def threads():
        return {x["filepath"]: x["num_threads"] for x in threadpoolctl.threadpool_info()}

    # The tests run with one thread, which would hide a limit that was never lifted.
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        before, rates = threads(), np.linspace(0, 1, 30)
        result = pnup.propagate(
            lambda t, y, scale: -rates * y,
            lambda scale: scale * np.ones(30),
            [0, 1],
            dist.Normal(1, 0.1),
            rule=pnup.Gauss(9),
            solver=pnup.EK1(2, 0.02),
            keep_components=False,
        )
        assert_allclose([result.mean[-1], result.std[-1]], np.outer([1, 0.1], np.exp(-rates)), 1e-5)
        assert before.items() <= threads().items()


def test_devices_are_refused_inside_jit():
    with pytest.raises(TypeError, match=r"devices cannot be used inside jax\.jit"):
        jax.jit(lambda: pnup.propagate(*PROBLEM, devices=jax.devices(), **QUICK))()


@pytest.mark.slow
@pytest.mark.version_dependent
def test_each_device_takes_its_share():
    script = """
    from pnup_ppl.solvers import ode_filter as filters
    kernel, used = filters.solve_chunk, []

    def watched(*arguments):
        paths = kernel(*arguments)
        used.extend(device.id for device in paths.mean.devices())
        return paths

    filters.solve_chunk = watched
    scale = jax.device_put(np.ones(2), jax.devices()[0])
    problem = problem._replace(f=lambda t, y, p, f=problem.f: scale * jax.numpy.stack(f(t, y, p)))
    options = {"rule": pnup.MonteCarlo(6 * 64), "solver": pnup.EK1(1, 0.02)}
    shared = pnup.propagate(*problem, devices=jax.devices()[1:], **options)
    assert sorted(used) == [1, 1, 2, 2, 3, 3], used
    alone = pnup.propagate(*problem, devices=jax.devices()[1], **options)
    assert shared.mean.dtype == np.float64
    np.testing.assert_array_equal(shared.component_means, alone.component_means)
    print("equal")
    """
    process = start(script, XLA_FLAGS="--xla_force_host_platform_device_count=4")
    assert process.communicate(timeout=300)[0] == "equal\n"


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "option", "long", "shown"),
    [
        (Terminal, None, True, True),
        (Notebook, None, True, True),
        (io.StringIO, None, True, False),
        (Terminal, None, False, False),
        (Terminal, False, True, False),
        (io.StringIO, True, False, True),
    ],
)
def test_only_long_runs_that_someone_watches_show_a_bar(monkeypatch, stream, option, long, shown):
    expected = pnup.propagate(*PROBLEM, **QUICK)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0 if long else 1e3)
    monkeypatch.setattr(sys, "stderr", screen := stream())
    result = pnup.propagate(*PROBLEM, progress=option, **QUICK)
    assert ("/300" in screen.getvalue()) if shown else not screen.getvalue()
    assert (result.mean == expected.mean).all()


def test_the_bar_counts_a_streamed_rule_as_a_whole(capsys):
    options = QUICK | {"rule": pnup.MonteCarlo(9000), "keep_components": False}
    pnup.propagate(*PROBLEM, progress=True, **options)
    assert "9.00k/9.00k" in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("run", ["4_000_000, 1e-4", "64, 1e-8"], ids=["many nodes", "one chunk"])
@pytest.mark.slow
def test_ctrl_c_ends_a_run_of_hours_and_leaves_the_package_usable(run):
    script = f"""
    import signal
    signal.signal(signal.SIGINT, signal.default_int_handler)
    def run(n, dt):
        solver = pnup.EK1(1, dt, max_steps=2**29)
        return pnup.propagate(*problem, rule=pnup.MonteCarlo(n), solver=solver)

    before = run(64, 0.02)
    print("ready", flush=True)
    try:
        run({run})
    except KeyboardInterrupt:
        print("usable" if (run(64, 0.02).mean == before.mean).all() else "spoilt")
    """
    process = start(script)
    try:
        assert process.stdout.readline() == "ready\n"
        time.sleep(4)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=120)[0] == "usable\n"
    finally:
        process.kill()


@pytest.mark.slow
@pytest.mark.version_dependent
def test_the_scout_gives_the_same_whatever_the_devices():
    script = """
    options = {"rule": pnup.MonteCarlo(1001), "solver": pnup.Classical()}
    shared = pnup.propagate(*problem, devices=jax.devices()[1:], **options)
    alone = pnup.propagate(*problem, devices=jax.devices()[1], **options)
    np.testing.assert_array_equal(shared.component_means, alone.component_means)
    print("equal")
    """
    process = start(script, XLA_FLAGS="--xla_force_host_platform_device_count=3")
    assert process.communicate(timeout=300)[0] == "equal\n"
