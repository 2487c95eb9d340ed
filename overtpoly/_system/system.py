"""The class that users subclass."""

from __future__ import annotations

import difflib
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array
from overtpoly._checks import real_array
from overtpoly._controller.controller import Controller
from overtpoly._errors import DomainError, InputError, InputTypeError
from overtpoly._job import Job
from overtpoly._loop import simulation
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._reachability.adaptive import Adaptive
from overtpoly._reachability.running import check_strategy, run_strategy
from overtpoly._reachability.strategy import Reachability
from overtpoly._regions.box import Box
from overtpoly._regions.monitor import compile_monitor
from overtpoly._regions.specifications import Specification, resolved
from overtpoly._results.display import counted
from overtpoly._results.report import Report
from overtpoly._results.trajectory import Trajectory
from overtpoly._results.tube import Tube
from overtpoly._search.budget import Budget
from overtpoly._system import interop
from overtpoly._system.compile import Compilation, compile_system
from overtpoly._verification.trajectories import as_trajectory
from overtpoly._verification.verify import DEFAULT_WORK, verify
from overtpoly._version import __version__

_DECLARED = ("states", "inputs", "dt", "horizon", "initial_set")
_OPERATIONS = ("simulate", "reach", "verify", "from_statespace", "to_iosystem")
_PLOTTED_RUNS = 24
_BRIEF_SECONDS = 2.0
_RUN_ERROR = 1e-6  # of a state's size: far more than a simulation is off by


class NeuralFeedbackSystem:
    """A plant in closed loop with a neural network. Subclass it, set the attributes, and write the plant.

    The next state is ``x + dt * (derivative(x, u) + w)``, with ``u = controller(observation(x))`` and ``w``
    anywhere in the disturbance's box. The formulas are called once, on SymPy symbols, and everything is
    checked at construction.

    Parameters
    ----------
    controller
        The network. Without one, :meth:`default_controller` is called.
    **attributes
        Values that replace the class's attributes, your own parameters included.
    """

    states: Sequence[str] | int
    """The names of the states, or their number."""
    inputs: Sequence[str] | int
    """The names of the controller's outputs, or their number."""
    dt: float
    """The control period. A map may leave it out."""
    horizon: int
    """The number of steps."""
    initial_set: Box
    """Where runs start."""
    disturbance: Box | None = None
    """Added to the derivative (or to the update), and new at each step."""
    specification: Specification | None = None
    """The property that :meth:`verify` decides."""
    integration: str = "euler"
    """``"euler"``, or ``"continuous"`` for the ODE itself, with ``u`` held and ``w`` varying freely."""
    enclose: Callable[..., Any] | None = None
    """Optionally a method, ``enclose(grid)``, that gives the MILP strategies your own :class:`BoundingSet`
    (or None) for each component of the plant."""
    controller: Controller
    """The network."""
    _compilation: Compilation | None = None

    def __init__(self, controller: Controller | None = None, **attributes: Any) -> None:
        for name, value in attributes.items():
            self._check_keyword(name)
            setattr(self, name, value)
        if controller is not None:
            vars(self)["controller"] = controller
        self._compiled()

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_compilation"}
        if isinstance(state.get("specification"), Specification):  # an Inequality's lambda cannot be pickled
            state["specification"] = resolved(state["specification"], self.loop.state_labels)
        return state

    def __repr__(self) -> str:
        loop = self.loop
        return (
            f"<{type(self).__name__}: {counted(loop.nstates, 'state')}, {counted(loop.ninputs, 'input')}, "
            f"{counted(loop.horizon, 'step')} of {loop.dt:g}, {loop.integration}>"
        )

    def derivative(self, x: Any, u: Any) -> Any:
        """The plant: a SymPy expression for each state, from lists of symbols. Or write :meth:`update`."""
        raise InputTypeError(
            f"{type(self).__name__} has no plant: write derivative(self, x, u) or update(self, x, u)."
        )

    def update(self, x: Any, u: Any) -> Any:
        """The next state, for a plant that is a map. Write this or :meth:`derivative`."""
        raise InputTypeError(f"{type(self).__name__} has no update(self, x, u).")

    def observation(self, x: Any) -> Any:
        """What the controller sees, as SymPy expressions. By default, the state."""
        return x

    def default_controller(self) -> Controller:
        """The controller to use when none is given. Override it to make the argument optional."""
        name = type(self).__name__
        raise InputTypeError(f"{name} needs a controller: write {name}(Controller.from_onnx(path)).")

    @property
    def loop(self) -> CompiledLoop:
        """The compiled system, as strategies see it."""
        return self._compiled().loop

    @property
    def nstates(self) -> int:
        """The number of states."""
        return self.loop.nstates

    @property
    def ninputs(self) -> int:
        """The number of control inputs."""
        return self.loop.ninputs

    @property
    def state_labels(self) -> list[str]:
        """The names of the states."""
        return list(self.loop.state_labels)

    @property
    def input_labels(self) -> list[str]:
        """The names of the control inputs."""
        return list(self.loop.input_labels)

    def simulate(self, initial_state: ArrayLike, disturbances: ArrayLike | None = None) -> Trajectory:
        """Run the loop over the horizon. A continuous plant is integrated to about 1e-10.

        Parameters
        ----------
        initial_state
            ``(nstates,)`` for one run, or ``(runs, nstates)`` for several.
        disturbances
            The value held over each step: ``(nstates, horizon)``, or ``(nstates, runs, horizon)``. By
            default, the centre of the disturbance's box.
        """
        loop, start = self.loop, real_array(initial_state, "initial_state")
        n = loop.nstates
        if n > 1 and start.shape == (n, 1):  # a column, as from a SymPy matrix
            start = start[:, 0]
        if start.ndim not in (1, 2) or start.shape[-1] != n:
            raise InputError(f"initial_state has shape {start.shape}; it must be ({n},) or (runs, {n}).")
        starts = np.atleast_2d(start).T
        runs = simulation.simulate(loop, starts, _pushes(loop, disturbances, starts.shape[1]), density=8)
        trajectory = as_trajectory(loop, runs, single=start.ndim == 1)
        _require_finite(loop, runs, trajectory)
        return trajectory

    def reach(
        self,
        strategy: Reachability | None = None,
        *,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Tube:
        """Bound the states of every run, at every step.

        Parameters
        ----------
        strategy
            By default, ``Adaptive()``.
        executor
            Any :class:`concurrent.futures.Executor`, over which cells and solves are spread.
        progress
            Whether to show a progress bar. By default, long work shows one on a terminal.

        Ctrl-C returns the sound part finished so far. If a function may leave its domain, or real runs
        overflow, the error raised has the steps proved before that, where there are any, as ``partial``.
        """
        started, loop = time.perf_counter(), self.loop
        strategy = Adaptive() if strategy is None else strategy
        check_strategy(strategy, loop)
        with Job(executor, progress) as job:
            samples = simulation.samples_of(loop, _sampling_deadline(strategy), job)
            if fault := simulation.find_fault(loop, samples, loop.horizon):
                raise DomainError.of(fault)
            tube = self._signed(run_strategy(strategy, loop, job), repr(strategy), samples, started)
        _require_finite(loop, samples, tube)
        return tube

    def verify(
        self,
        strategy: Reachability | None = None,
        *,
        max_cells: int | None = None,
        time_limit: float | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Report:
        """Prove the specification, or find a run that breaks it.

        Parameters
        ----------
        strategy
            How to bound the runs. By default they are bounded no more tightly than the property needs.
        max_cells, time_limit
            Budgets, as for :class:`Adaptive`, when no strategy is given.
        executor, progress
            As for :meth:`reach`.
        """
        started, loop = time.perf_counter(), self.loop
        if self.specification is None:
            raise InputError(
                f"{type(self).__name__} has no specification to verify. Set one, such as Always(Box(...)), "
                "or call reach() for the bounds alone."
            )
        if not loop.monitor.clauses:  # it goes past a shortened horizon, which this reports
            compile_monitor(self.specification, loop.state_labels, loop.horizon)
        budget = Budget.starting_now(DEFAULT_WORK, max_cells, time_limit)
        given = {"max_cells": budget.max_cells, "time_limit": budget.time_limit}
        settings = f"verify({', '.join(f'{name}={value}' for name, value in given.items() if value)})"
        if strategy is not None:
            check_strategy(strategy, loop)
            if max_cells is not None or time_limit is not None:
                raise InputError("Give max_cells and time_limit to the strategy, or leave the strategy out.")
            settings = repr(strategy)
        with Job(executor, progress) as job:
            samples = simulation.samples_of(loop, budget.deadline or _sampling_deadline(strategy), job)
            report = verify(loop, strategy, budget, job, samples)
        if report and strategy is not None and not strategy.reach.__module__.startswith("overtpoly."):
            _require_contained(samples, report.reach, loop, type(strategy).__name__)
        return replace(report, reach=self._signed(report.reach, settings, samples, started))

    @classmethod
    def from_statespace(cls, plant: Any, controller: Controller, **attributes: Any) -> NeuralFeedbackSystem:
        """A system whose plant is a python-control ``StateSpace``. The controller sees its outputs.

        ``attributes`` give the rest: the ``horizon``, the ``initial_set``, and ``dt`` for a continuous plant.
        """
        return _linear_class(cls, interop.statespace_attributes(plant))(controller, **attributes)

    def to_iosystem(self) -> Any:
        """The closed loop, sampled every ``dt``, as a python-control ``NonlinearIOSystem``."""
        loop = self.loop

        def advance(x: Array, w: Array) -> Array:
            return simulation.simulate(loop, np.reshape(x, (-1, 1)), np.reshape(w, (-1, 1, 1))).states[
                :, 0, 1
            ]

        return interop.closed_loop_iosystem(loop, advance, type(self).__name__)

    def _check_keyword(self, name: str) -> None:
        cls = type(self)
        annotated = [key for base in cls.__mro__ for key in getattr(base, "__annotations__", ())]
        known = {key for key in (*dir(cls), *annotated, *_DECLARED) if not key.startswith("_")}
        if isinstance(member := getattr(cls, name, None), property) and member.fset is None:
            raise InputTypeError(f"{cls.__name__}.{name} is a read-only property, so it cannot be a keyword.")
        if name in _OPERATIONS and callable(member):
            raise InputTypeError(f"{cls.__name__}.{name} is a method, so it cannot be a keyword. Call it.")
        if name not in known:
            guess = difflib.get_close_matches(name, sorted(known), n=1)
            hint = f"Did you mean '{guess[0]}'?" if guess else "Declare it in the class first."
            raise InputTypeError(f"{cls.__name__} has no attribute '{name}' to set. {hint}")

    def _equation(self) -> Literal["derivative", "update"]:
        """Which of the two the nearest class wrote."""
        classes = [base for base in type(self).__mro__ if base is not NeuralFeedbackSystem]
        for namespace in map(vars, (self, *classes)):
            if "derivative" in namespace and "update" in namespace:
                raise InputError(f"{type(self).__name__} writes both derivative() and update(); keep one.")
            if "derivative" in namespace or "update" in namespace:
                return "update" if "update" in namespace else "derivative"
        return "derivative"

    def _compiled(self) -> Compilation:
        # A proof must be about the system as it stands, so any change to an attribute compiles it again.
        if self._compilation is None or not self._compilation.snapshot.matches(self):
            # Written through vars(), for a subclass that is a frozen dataclass or never calls __init__.
            if getattr(self, "controller", None) is None:
                vars(self)["controller"] = self.default_controller()
            compilation = vars(self)["_compilation"] = compile_system(self, self._equation())
            return compilation
        return self._compilation

    def _signed(self, tube: Tube, settings: str, samples: simulation.Runs, started: float) -> Tube:
        """The tube, with a record of what it is about and what a plot of it needs."""
        compilation = self._compiled()
        loop = compilation.loop
        provenance = {
            "system": type(self).__name__,
            "definition": deepcopy(compilation.definition),
            "controller": self.controller.fingerprint,
            "strategy": settings,
            "integration": loop.integration,
            "version": __version__,
        }
        shown = np.unique(np.linspace(0, samples.path.shape[1] - 1, _PLOTTED_RUNS).astype(np.intp))
        return replace(
            tube,
            state_labels=loop.state_labels,
            statistics=replace(tube.statistics, seconds=time.perf_counter() - started),
            provenance=provenance,
            _runs=as_trajectory(loop, samples.select(shown)),
            _specification=self.specification if loop.monitor.clauses else None,
        )


def _linear_class(base: type, attributes: dict[str, Any]) -> type:
    """A subclass with these attributes. Pickle cannot import it, so it is told how to make it again."""
    members = {name: staticmethod(value) if callable(value) else value for name, value in attributes.items()}
    members["__reduce__"] = lambda self: (_blank_linear_system, (base, attributes), self.__getstate__())
    return type("LinearSystem", (base,), members)


def _blank_linear_system(base: type, attributes: dict[str, Any]) -> Any:
    return object.__new__(_linear_class(base, attributes))


def _sampling_deadline(strategy: Reachability | None) -> float | None:
    """A strategy starts its own clock, so what comes before it must be brief."""
    limit = getattr(strategy, "time_limit", None)
    return time.time() + min(limit, _BRIEF_SECONDS) if isinstance(limit, float) else None


def _pushes(loop: CompiledLoop, disturbances: ArrayLike | None, runs: int) -> Array:
    n, horizon = loop.nstates, loop.horizon
    if disturbances is None:
        values = (0.5 * loop.disturbance.lower + 0.5 * loop.disturbance.upper)[:, None]
    else:
        values = real_array(disturbances, "disturbances")
        if values.shape not in ((n, horizon), (n, runs, horizon)):
            raise InputError(
                f"disturbances has shape {values.shape}; "
                f"it must be ({n}, {horizon}) or ({n}, {runs}, {horizon})."
            )
    return np.broadcast_to(values[:, None] if values.ndim == 2 else values, (n, runs, horizon))


def _require_contained(runs: simulation.Runs, tube: Tube, loop: CompiledLoop, strategy: str) -> None:
    """Refuse a proof from a user's tube that plainly misses a run. This finds slips, and proves nothing."""
    states = np.where(np.isfinite(runs.states), runs.states, np.nan)
    room = _RUN_ERROR * np.fmax.reduce(np.abs(states), axis=(1, 2), keepdims=True, initial=1.0)
    outside = (states + room < tube.lower[:, None]) | (states - room > tube.upper[:, None])
    for step, run, row in np.argwhere(outside.T)[:1]:
        raise InputError(
            f"{strategy}.reach bounds {loop.state_labels[row]} by [{tube.lower[row, step]:.7g}, "
            f"{tube.upper[row, step]:.7g}] at step {step}, but the run from {states[:, run, 0].tolist()} is "
            f"at {states[row, run, step]:.7g}. A tube must contain every run; widen its bounds."
        )


def _require_finite(loop: CompiledLoop, runs: simulation.Runs, partial: Any) -> None:
    for run, step in np.argwhere(np.isnan(runs.reached().states[0]))[:1]:
        if fault := simulation.find_fault(loop, runs.select(slice(run, run + 1)), loop.horizon):
            raise DomainError.of(fault, partial)
        error = DomainError(
            f"The run from {runs.states[:, run, 0].tolist()} has no finite state at step {step}: it "
            "overflows, escapes, leaves the plant's domain or moves too fast to integrate. Check the plant "
            "and the controller's scale, or shorten the horizon."
        )
        error.partial = partial
        raise error
