"""The tests run as a user's script would: with 64-bit JAX off, unless they ask for `x64`.

Most of their time goes into tracing and compiling. The solver compiles once for each vector field,
solver variant, number of output times and chunk size, while numbers such as parameters, steps and
tolerances are data. So a new test should reuse a problem of `tests/support.py` wherever it can.
"""

import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("Agg")

MARKERS = {
    "version_dependent": (
        "a slow test that the version of JAX, NumPyro or ArviZ may change; "
        "`make test-versions` adds these to the quick tests, for the older dependency line"
    ),
    "unoptimised": (
        "compiles much and solves little, so XLA skips its optimisation; such code compiles about "
        "a third faster, but runs ten to fifty times slower"
    ),
    "optimised": "compiles as it does for users, although its module is marked `unoptimised`",
}


def pytest_configure(config):
    for name, meaning in MARKERS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")

    # The environment carries these settings to the workers and to the processes that tests start.
    # Each core has a worker already, so further BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Even the smallest operation loads from the cache several times faster than it compiles.
    cache = Path(__file__).parent.parent / "build" / "compilation-cache"
    for name, value in [
        ("jax_compilation_cache_dir", str(cache)),
        ("jax_persistent_cache_min_compile_time_secs", 0),
    ]:
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            jax.config.update(name, value)

    # Otherwise xdist would hand out the files by their number of tests, and not in our order.
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    """Run the unoptimised modules last.

    A process reuses a compiled function however it was optimised, so an unoptimised one must not
    be there before a test that solves thousands of nodes with it. For the same reason, a single
    test may differ from its module only if what it compiles is its own.
    """
    items.sort(key=lambda item: bool(item.parent.get_closest_marker("unoptimised")))


def pytest_collection_finish():
    # Tracing makes millions of small objects, and each full collection would visit all the
    # imported libraries again.
    gc.freeze()
    gc.set_threshold(50_000)


def is_unoptimised(item):
    return bool(item.get_closest_marker("unoptimised")) and not item.get_closest_marker("optimised")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    jax.config.update("jax_disable_most_optimizations", is_unoptimised(item))


@pytest.fixture
def x64():
    before = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one with each compilation by XLA or by ourselves.

    It counts those of XLA even if the cache on disk answers them.
    """
    from pnup_ppl.native import machine

    seen, optimised = [], machine._optimised

    def counted(*arguments):
        seen.append({"fun_name": "native code"})
        return optimised(*arguments)

    monkeypatch.setattr(machine, "_optimised", counted)

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
