"""The executor that the options ask for."""

from __future__ import annotations

import logging
import multiprocessing
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from typing import Any

from overtpoly._checks import whole_number
from overtpoly._errors import InputError, MissingExtraError

MAX_JOBS = 256
_CONNECT_SECONDS = 10


def executor_for(jobs: int | None, scheduler: str | None) -> AbstractContextManager[Any]:
    """A context that gives a Dask client, a pool of processes, or ``None``."""
    if scheduler is not None:
        return _dask_client(scheduler)
    if jobs is None or whole_number(jobs, "--jobs", most=MAX_JOBS) == 1:
        return nullcontext()
    return _process_pool(jobs)


@contextmanager
def _process_pool(jobs: int) -> Iterator[ProcessPoolExecutor]:
    if sys.platform == "win32":
        jobs = min(jobs, 61)  # ProcessPoolExecutor refuses more there
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, mp_context=multiprocessing.get_context("spawn"))
    try:
        # A terminal sends Ctrl-C to the workers too. Started like this, they ignore it from the outset.
        with _ignoring_interrupts():
            for _ in range(jobs):
                pool.submit(_prepare_worker)
        yield pool
    finally:
        # A worker may be deep in a task whose result is not wanted any more.
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown()


def _prepare_worker() -> None:
    """Load the package before the first real task comes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # where that is not inherited
    import_module("overtpoly._system.system")


@contextmanager
def _ignoring_interrupts() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextmanager
def _dask_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client  # optional, and slow to import
    except ImportError as error:
        raise MissingExtraError(
            '--scheduler needs Dask: pip install "dask[distributed]". On one machine, --jobs needs nothing.'
        ) from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it logs tracebacks of lost connections
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. "
            "Give the address that `dask scheduler` prints."
        ) from error
    with client:
        yield client
