"""Choosing the path and the threads; forks and interrupts; and arguments that the kernel must refuse."""

import multiprocessing
import os
import signal
import threading
import time

import numpy as np
import pytest

import overtpoly as op
from overtpoly._kernel import loader
from overtpoly._kernel.loader import KERNEL, Kernel, default_threads
from overtpoly._kernel.programs import program
from overtpoly._step.linearization import linearize
from overtpoly.systems import Pendulum
from tests.exact import network
from tests.kernel.examples import GRAPHS, scattered


@pytest.fixture
def environment(monkeypatch):
    """A clean one. A new ``Kernel`` changes the extension's settings, so those are put back afterwards."""
    for name in ("OVERTPOLY_KERNEL", "OVERTPOLY_NUM_THREADS", *loader._THREAD_LIMITS):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "register_at_fork", lambda **_: None)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    with KERNEL.using():
        yield monkeypatch


def test_one_variable_forces_numpy(environment):
    environment.setenv("OVERTPOLY_KERNEL", "NumPy")
    assert (Kernel().name, Kernel().native) == ("numpy", None)
    environment.setenv("OVERTPOLY_KERNEL", "off")
    with pytest.raises(op.OvertPolyError, match="OVERTPOLY_KERNEL must be unset or one of numpy"):
        Kernel()


def test_a_binary_of_other_sources_is_refused(native, environment):
    assert Kernel().native is native
    environment.setattr(loader, "digest", lambda: "sha256_0")
    with pytest.warns(UserWarning, match="built from other sources"):
        assert Kernel().name == "numpy"


def test_without_a_binary_numpy_is_used_unless_the_kernel_is_demanded(environment):
    environment.setattr(loader, "_module", lambda: None)
    assert Kernel().available == ("numpy",)
    environment.setenv("OVERTPOLY_KERNEL", "portable")
    with pytest.raises(op.OvertPolyError, match="have only numpy"):
        Kernel()


@pytest.mark.parametrize(
    ("variables", "alone", "in_worker"),
    [
        ({}, 6, 1),
        ({"OMP_NUM_THREADS": "4,2", "MKL_NUM_THREADS": "3"}, 3, 1),
        ({"OPENBLAS_NUM_THREADS": "1"}, 1, 1),
        ({"OMP_NUM_THREADS": "64", "OPENBLAS_NUM_THREADS": ""}, 6, 1),
        ({"OPENBLAS_NUM_THREADS": "1", "OVERTPOLY_NUM_THREADS": "9"}, 9, 9),
    ],
)
def test_threads_follow_the_environment(environment, variables, alone, in_worker):
    for name, value in variables.items():
        environment.setenv(name, value)
    assert (default_threads(worker=False), default_threads(worker=True)) == (alone, in_worker)


@pytest.mark.parametrize("text", ["0", "-1", "two", "1.5"])
def test_a_bad_number_of_threads_is_refused(environment, text):
    environment.setenv("OVERTPOLY_NUM_THREADS", text)
    with pytest.raises(op.OvertPolyError, match="OVERTPOLY_NUM_THREADS must be a whole number"):
        default_threads(worker=False)


def test_statistics_say_which_path_ran(tmp_path):
    for name in {KERNEL.name, "numpy"}:
        with KERNEL.using(name):
            tube = Pendulum().reach(op.Adaptive(max_cells=1), progress=False)
        tube.save(tmp_path / "tube.npz")
        assert tube.statistics.kernel == op.load(tmp_path / "tube.npz").statistics.kernel == name


def test_threads_of_python_may_share_the_helpers(native, rng):
    graph, domain, found = network(rng, (3, 30, 30, 2)), scattered(rng, 1000, 0.01), []
    expected = linearize(graph, domain).error

    def work():
        found.extend(np.array_equal(linearize(graph, domain).error, expected) for _ in range(10))

    with KERNEL.using(threads=3):
        callers = [threading.Thread(target=work) for _ in range(3)]
        for caller in callers:
            caller.start()
        for caller in callers:
            caller.join()
    assert found == [True] * 30


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_beside_helpers_gets_its_own(native, rng, monkeypatch):
    graph, domain = network(rng, (3, 30, 30, 2)), scattered(rng, 1000, 0.01)
    monkeypatch.delenv("OVERTPOLY_NUM_THREADS", raising=False)

    def child():
        alone = KERNEL.threads == 1
        with KERNEL.using(threads=2):
            os._exit(0 if alone and np.array_equal(linearize(graph, domain).error, expected) else 1)

    with KERNEL.using(threads=2):
        expected = linearize(graph, domain).error
        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        process.start()
    process.join(60)
    assert process.exitcode == 0


def test_a_signal_ends_a_long_call(native, rng):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    compiled, samples = program(network(rng, (1, 600, 600, 1)), 8), 2_000_000
    outputs = np.full((1, samples), np.nan)

    def interrupt(*_):
        if not np.isnan(outputs[0, 0]):
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
            native.evaluate(compiled, np.zeros((1, 1)).repeat(samples, axis=1), outputs)
            time.sleep(1)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert np.isnan(outputs[0, -1])


def test_arrays_that_do_not_fit_are_refused(native):
    compiled, good, out = program(GRAPHS["relu"], 8), np.zeros((3, 5)), np.zeros((2, 5))
    for arguments in [
        (good[:2], out),
        (good, out[:, :4]),
        (good, out[:1]),
        (good.astype(np.float32), out),
        (good.astype(">f8"), out),
        (good[None], out),
        (good, np.broadcast_to(0.0, (2, 5))),
        (good,),
        (good, out, out),
        (None, out),
    ]:
        with pytest.raises((ValueError, TypeError)):
            native.evaluate(compiled, *arguments)
    with pytest.raises(ValueError):
        native.evaluate(None, good, out)


def test_graphs_that_do_not_fit_are_refused(native):
    one, weights = np.arange(1), (np.ones(1), np.ones(1), None, None, None)
    native.program(1, ((0, 1, False, False, False, one, weights),), one + 1)
    for kind, size, sources, parts, outputs in [
        (0, 1, one + 1, weights, one),
        (0, 1, one - 1, weights, one),
        (0, 2, one, weights, one),
        (0, 1, one, weights, one + 2),
        (0, 1, one, (None, *weights[1:]), one),
        (1, 1, one, (999, False, (0, 1), 16, 0, (0, 0), (0, 0)), one),
        (2, 1, one, (), one),
        (7, 1, one, (), one),
    ]:
        with pytest.raises(ValueError):
            native.program(1, ((kind, size, False, False, False, sources, parts),), outputs)
