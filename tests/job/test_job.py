import io
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest

import overtpoly as op
from overtpoly import _job


def square_unless_in_a_worker(home, number):
    if (
        number == 5
        and multiprocessing.parent_process() is not None
        and multiprocessing.parent_process().pid == home
    ):
        os._exit(1)
    return number**2


def test_without_an_executor_work_is_lazy():
    job = op.Job()
    assert not job.parallel
    assert next(job.map(abs, itertools.count(-3))) == 3


def test_results_keep_their_order_and_few_tasks_are_in_flight():
    taken = itertools.count()
    with ThreadPoolExecutor(2) as pool:
        results = op.Job(pool).map(abs, taken)
        assert list(itertools.islice(results, 200)) == list(range(200))
    assert next(taken) <= 200 + _job.IN_FLIGHT


def test_a_broken_pool_gives_the_serial_result():
    pool = ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))
    with pool, pytest.warns(UserWarning, match="BrokenProcessPool") as caught:
        results = list(op.Job(pool).map(partial(square_unless_in_a_worker, os.getpid()), range(100)))
    assert results == [number**2 for number in range(100)]
    assert len(caught) == 1


def test_an_error_in_a_task_is_raised_as_it_would_be_serially():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="invalid literal"):
        list(op.Job(pool).map(int, ["1", "one"]))


def test_ctrl_c_ends_the_wait_and_cancels_the_rest():
    release, started = threading.Event(), []

    def task(number):
        started.append(number)
        release.wait(30)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts out ignoring it
    with ThreadPoolExecutor(1) as pool:
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            list(op.Job(pool).map(task, range(10)))
        release.set()
    assert started == [0]


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(False, None, False), (True, None, True), (False, True, True), (True, False, False)],
)
def test_the_bar_is_for_terminals_unless_forced(monkeypatch, terminal, progress, shown):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_job, "_BAR_DELAY_SECONDS", 0)
    with op.Job(progress=progress) as job:
        job.expect(2, "cells")
        job.expect(3, "cells")
        job.advance(5)
    assert ("cells" in stream.getvalue()) == bool(stream.getvalue()) == shown
    assert not progress or "5/5" in stream.getvalue()


def test_open_ended_work_never_looks_finished(capsys):
    tube = op.systems.Tora().reach(op.Adaptive(1e-6, max_cells=300), progress=True)
    shown = capsys.readouterr().err
    assert f"{tube.statistics.cells} cells" in shown
    assert "%" not in shown


@pytest.mark.parametrize("options", [{"executor": 4}, {"executor": ThreadPoolExecutor}, {"progress": "yes"}])
def test_bad_options_are_named(options):
    with pytest.raises(op.OvertPolyError, match=next(iter(options))):
        op.Job(**options)


def test_with_a_deadline_a_busy_executor_is_not_waited_for():
    release, here = threading.Event(), threading.get_ident()
    with ThreadPoolExecutor(1) as pool, op.Job(pool) as job:
        busy = pool.submit(release.wait, 30)
        places = job.map(lambda _: threading.get_ident(), range(4), deadline=time.time() + 30)
        assert [next(places), next(places)] == [here, here]
        release.set()
        pool.submit(busy.result).result()
        assert here not in list(places)


def test_a_task_that_the_executor_has_not_done_by_the_deadline_is_run_here():
    release, here = threading.Event(), threading.get_ident()

    def task(number):
        return number if threading.get_ident() == here else release.wait(30) and "late"

    with ThreadPoolExecutor(1) as pool, op.Job(pool) as job:
        assert list(job.map(task, range(3), deadline=time.time() + 0.2)) == [0, 1, 2]
        release.set()
