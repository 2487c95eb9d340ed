"""Running SCIP so that Ctrl-C stops it at once."""

from __future__ import annotations

import threading
from contextlib import suppress

import pyscipopt

_PATIENCE_SECONDS = 0.5  # SCIP ends the LP that it is in before it stops; a long one is left to end alone

_running: set[pyscipopt.Model] = set()
_lock = threading.Lock()


def optimize(solver: pyscipopt.Model) -> str:
    """Solve, and return SCIP's error if it raised one.

    Python handles signals only in the main thread and only between its own instructions, so the main thread
    waits while another one solves.
    """
    failures: list[str] = []
    finished = threading.Event()

    def run() -> None:
        try:
            with _lock:
                _running.add(solver)
            solver.optimizeNogil()
        except Exception as error:  # PySCIPOpt raises bare Exceptions, as for numerical trouble in an LP
            failures.append(str(error))
        finally:
            with _lock:
                _running.discard(solver)
            finished.set()

    if threading.current_thread() is not threading.main_thread():
        run()
        return "".join(failures)
    worker = threading.Thread(target=run, name="overtpoly-scip", daemon=True)
    try:
        worker.start()
        while not finished.wait(0.1):
            pass
    finally:
        if worker.is_alive() and not finished.is_set():
            threading.Thread(target=_stop, args=(solver, finished), daemon=True).start()
            finished.wait(_PATIENCE_SECONDS)
    return "".join(failures)


def _stop(solver: pyscipopt.Model, finished: threading.Event) -> None:
    # SCIP clears the request when it starts, so ask until it has stopped.
    while not finished.wait(0.005):
        _interrupt(solver)


def interrupt_all() -> None:
    """Ask every solve in this process to stop. Each still returns a valid bound."""
    with _lock:
        for solver in _running:
            _interrupt(solver)


def _interrupt(solver: pyscipopt.Model) -> None:
    # SCIP refuses the request, noisily, in the brief stages around these two.
    if solver.getStage() in (pyscipopt.SCIP_STAGE.PRESOLVING, pyscipopt.SCIP_STAGE.SOLVING):
        with suppress(Exception):  # the solve runs without the GIL, so the stage may have just changed
            solver.interruptSolve()
