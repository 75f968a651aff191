"""Python exits cleanly, however a call has ended and whatever our threads are doing."""

import os

import pytest

from tests.execution.processes import run_script

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals"),
]

# The timer starts once XLA has a kernel to compile. Python would swallow an error inside a
# destructor, so the handler raises only while the main thread waits for the others.
INTERRUPTED = """
import signal
import jax, numpy as np, numpyro.distributions as dist, pnup_ppl as pnup

def stop(_, frame):
    if frame.f_code.co_name == "wait":
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        raise {error}

def listen(event, *_, **details):
    if event.endswith("jaxpr_to_mlir_module_duration") and not sent:
        sent.append(True)
        signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)

def run():
    return pnup.propagate(lambda t, y, k: -k * y, 1.0, [0, 1], dist.Uniform(0, 1), solver=in_xla)

sent, in_xla = [], pnup.EK1(dt=0.05)
signal.signal(signal.SIGALRM, stop)
jax.monitoring.register_event_duration_secs_listener(listen)
"""


@pytest.mark.version_dependent
def test_a_timeout_during_compilation_gives_its_own_exit_status():
    script = INTERRUPTED.format(error="TimeoutError")
    process = run_script(script, "run()", JAX_ENABLE_COMPILATION_CACHE="false")
    assert process.returncode == 1, process.stderr
    assert process.stderr.endswith("TimeoutError\n")


def test_the_next_call_works():
    again = """
    try:
        run()
    except SystemExit:
        print(abs(run().mean[-1] - (1 - np.exp(-1))) < 1e-4)
    """
    process = run_script(INTERRUPTED.format(error="SystemExit(3)"), again)
    assert (process.returncode, process.stdout) == (0, "True\n"), process.stderr


def test_the_exit_waits_for_running_jobs_but_not_for_compiled_code():
    script = """
    import sys, threading, time
    from pnup_ppl.execution import exiting, threads

    threads._GRACE_SECONDS = exiting._PATIENCE_SECONDS = 0
    all_started = threading.Barrier(3)

    def work(kind):
        all_started.wait()
        if kind == "fails":
            sys.exit(3)
        if kind == "runs for ever":
            with exiting.awaiting_result():
                threading.Event().wait()
        exiting._EXITING.wait()
        time.sleep(0.2)
        sys.stdout.write(kind + "\\n")

    list(threads.on_threads(work, ["fails", "compiles", "runs for ever"], 3))
    """
    process = run_script(script)
    assert process.returncode == 3, process.stderr
    assert sorted(process.stdout.split()) == ["compiles"]
