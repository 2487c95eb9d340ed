"""Where the work of one analysis runs, and how its progress is shown."""

from __future__ import annotations

import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, wait
from typing import Any, Self, TypeVar

from overtpoly._errors import InputTypeError, warn

Item = TypeVar("Item")
Result = TypeVar("Result")

IN_FLIGHT = 64
"""The most tasks that are submitted and not yet collected, which bounds the memory that they hold."""

_POLL_SECONDS = 0.1  # an untimed wait cannot be interrupted on every platform
_BAR_DELAY_SECONDS = 1.0
_ANSWER_SECONDS = 0.1  # an executor that takes longer over an empty task is busy, or still starting
_GRACE_SECONDS = 0.4  # past a deadline, for running tasks to hand in what they have


class Job:
    """The executor and the progress bar of one analysis, as a strategy is given them. A context manager.

    Parameters
    ----------
    executor
        Any :class:`concurrent.futures.Executor`, or a Dask ``Client``. It is never shut down. Without one,
        all work is done in this process.
    progress
        Whether to show a bar on standard error. By default, long work does on a terminal or in a notebook.
    """

    interrupted: bool
    """Set by a strategy that catches Ctrl-C and returns what it has proved so far."""

    def __init__(self, executor: Executor | None = None, progress: bool | None = None) -> None:
        if executor is not None and hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)  # spares Dask from hashing every argument
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise InputTypeError(
                "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), or a Dask "
                f"Client, not {executor!r}."
            )
        if progress not in (None, True, False):
            raise InputTypeError(f"progress must be True, False or None, not {progress!r}.")
        self.interrupted = False
        self._executor, self._progress = executor, progress
        self._bar: Any = None
        self._warned = False
        self._probe: Future[int] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._close_bar()
        if self._probe is not None:
            self._probe.cancel()
            self._probe = None

    @property
    def parallel(self) -> bool:
        """Whether there is an executor."""
        return self._executor is not None

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], *, deadline: float | None = None
    ) -> Iterator[Result]:
        """``function(item)`` for each item, in order. Workers must be able to import ``function``.

        A task that fails on the executor is run again here, so a dead worker costs only time, and a real
        error is raised as it would be without an executor. Ctrl-C, or leaving early, cancels what is pending.

        A ``deadline``, as :func:`time.time` gives it, is for a ``function`` that returns at once after it.
        Tasks are then run here until the executor first answers, and so is any that it has not done in time.
        """
        if self._executor is None:
            yield from map(function, items)
            return
        pending: deque[tuple[Item, Future[Result]]] = deque()
        try:
            for item in items:
                if deadline is not None and (time.time() > deadline or not self._answers(self._executor)):
                    while pending:
                        yield self._collect(function, pending, deadline)
                    yield function(item)
                    continue
                pending.append((item, _submit(self._executor, function, item)))
                if len(pending) == IN_FLIGHT:
                    yield self._collect(function, pending, deadline)
            while pending:
                yield self._collect(function, pending, deadline)
        finally:
            for _, future in pending:
                future.cancel()

    def expect(self, count: int | None, unit: str) -> None:
        """Add ``count`` to the total of the progress bar, or with None show no total.

        A new ``unit``, such as "cells", restarts the bar.
        """
        if not (_is_watched() if self._progress is None else self._progress):
            return
        if self._bar is not None and self._bar.unit == f" {unit}":
            self._bar.total = None if count is None else (self._bar.total or self._bar.n) + count
            return
        from tqdm import tqdm  # slow to import, and most jobs show no bar

        self._close_bar()
        forced = bool(self._progress)
        delay = 0 if forced else _BAR_DELAY_SECONDS
        self._bar = tqdm(
            total=count, unit=f" {unit}", delay=delay, leave=forced, miniters=1, dynamic_ncols=True
        )

    def advance(self, count: int = 1) -> None:
        """Record that ``count`` units of work are done."""
        if self._bar is not None:
            self._bar.update(count)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _answers(self, executor: Executor) -> bool:
        """Whether the executor has got round to an empty task. Only the first call waits for it."""
        if self._probe is None:
            self._probe = _submit(executor, abs, 0)
            wait([self._probe], timeout=_ANSWER_SECONDS)
        return self._probe.done()

    def _collect(
        self,
        function: Callable[[Item], Result],
        pending: deque[tuple[Item, Future[Result]]],
        deadline: float | None,
    ) -> Result:
        item, future = pending[0]
        while not future.done():
            if deadline is not None and time.time() > deadline + _GRACE_SECONDS:
                pending.popleft()
                future.cancel()
                return function(item)
            wait([future], timeout=_POLL_SECONDS)
        pending.popleft()
        try:
            return future.result()
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
        result = function(item)
        if not self._warned:
            self._warned = True
            warn(f"The executor lost a task, so it was run in this process ({cause}).")
        return result


def _submit(executor: Executor, function: Callable[[Item], Result], item: Item) -> Future[Result]:
    try:
        return executor.submit(function, item)
    except Exception as error:  # a broken pool refuses every further task
        refused: Future[Result] = Future()
        refused.set_exception(error)
        return refused


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or to a notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
