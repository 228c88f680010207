import multiprocessing
import os
import threading
import time

import numpy as np
import pytest

from stream_adjust.linalg import analyse, factorize, threads
from tests.linalg.problems import check_analysis, grid, normal_matrix, scattered


@pytest.fixture
def divided(monkeypatch):
    """Small graphs are divided as large ones are."""
    monkeypatch.setattr("stream_adjust.linalg.symbolic._LEAST_SHARED_WORK", 0)
    monkeypatch.setattr(threads, "FEWEST_NODES", 0)
    monkeypatch.setenv(threads.LIMIT_VARIABLE, "3")


def test_tasks_give_the_dense_answers(divided):
    rng = np.random.default_rng(0)
    for pattern in grid(13, rng), grid(6, rng, sections=3), scattered(150, 190, rng):
        symbolic = analyse(*pattern)
        assert len(symbolic.tasks) > 4
        for k in (1, 4):
            check_analysis(symbolic, *pattern, k, rng)


def everything(pattern, matrix, rhs):
    factor = factorize(analyse(*pattern), matrix, np.ones(rhs.shape, bool))
    inverse = factor.selected_inverse()
    return factor.solve(rhs).tobytes() + inverse.diagonal.tobytes() + inverse.off.tobytes()


def test_the_number_of_threads_changes_no_bit_even_after_a_fork(divided, monkeypatch):
    rng = np.random.default_rng(1)
    pattern = grid(20, rng, sections=3)
    given = pattern, normal_matrix(*pattern, 3, rng), rng.normal(size=(pattern[0], 3))
    before, results = threading.active_count(), set()
    for count in "1", "2", "4":
        monkeypatch.setenv(threads.LIMIT_VARIABLE, count)
        results.add(everything(*given))
    assert threading.active_count() == before
    with multiprocessing.get_context("fork").Pool(1) as pool:
        results.add(pool.apply_async(everything, given).get(60))
    assert len(results) == 1


def test_a_job_waits_for_those_that_it_needs(divided):
    done = []

    def job(number, seconds):
        return lambda: (time.sleep(seconds), done.append(number), number)[-1]

    assert threads.run([job(0, 0.05), job(1, 0), job(2, 0)], [[], [0], [1]]) == done == [0, 1, 2]


def test_the_first_error_is_raised_and_nothing_hangs(divided):
    def slow():
        time.sleep(0.05)
        raise KeyError

    with pytest.raises(KeyError):
        threads.run([slow, lambda: 1 / 0, list], [[], [], [0]])


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs CPU affinity")
def test_the_limit(monkeypatch, caplog):
    monkeypatch.delenv(threads.LIMIT_VARIABLE, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {5})
    assert threads.thread_limit() == 1
    monkeypatch.setenv(threads.LIMIT_VARIABLE, "all")
    assert threads.thread_limit() == 1
    assert "STREAM_ADJUST_THREADS must be a whole number from 1; 'all' is ignored" in caplog.text
    monkeypatch.setenv(threads.LIMIT_VARIABLE, "7")
    assert threads.thread_limit() == 7


def test_a_thread_that_waits_lends_its_core(divided, monkeypatch):
    monkeypatch.setenv(threads.LIMIT_VARIABLE, "2")
    started, meeting = threading.Event(), threading.Barrier(2, timeout=30)

    def divided_work():
        started.set()
        while threads._cores._busy:
            time.sleep(0.001)
        return threads.run([meeting.wait, meeting.wait])

    assert sorted(threads.both(started.wait, divided_work, 1)[1]) == [0, 1]
    assert threads._cores._busy == 0
