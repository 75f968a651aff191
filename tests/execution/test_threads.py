"""Threads that are reused, and a job that runs meanwhile."""

import threading

import jax
import pytest

from pnup_ppl.execution.threads import on_threads


def test_later_calls_start_no_further_threads():
    def run():
        return list(on_threads(lambda x: x * x, range(20), threads=3))

    run()
    before = threading.active_count()
    assert [run() for _ in range(10)] == [[x * x for x in range(20)]] * 10
    assert threading.active_count() <= before + 2


def threads_that_work(jobs, **options):
    return list(on_threads(lambda _: threading.get_ident(), range(jobs), threads=2, **options))


def test_the_caller_takes_a_brief_job_itself_and_no_other():
    assert threading.get_ident() not in threads_that_work(20)
    assert threads_that_work(1, are_brief=True) == [threading.get_ident()]
    with jax.disable_jit():
        assert threading.get_ident() not in threads_that_work(20, are_brief=True)


def test_brief_jobs_keep_their_order_and_their_errors():
    threads_that_work(1)
    assert list(on_threads(abs, range(0, -99, -1), threads=2, are_brief=True)) == list(range(99))
    results = on_threads(lambda x: 1 / x, [2, 1, 0, 4], threads=2, are_brief=True)
    assert [next(results), next(results)] == [0.5, 1]
    with pytest.raises(ZeroDivisionError):
        next(results)
