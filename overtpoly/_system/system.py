"""The class that users subclass."""

from __future__ import annotations

import difflib
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._arrays import Array
from overtpoly._checks import real_array, real_number
from overtpoly._controller.controller import Controller
from overtpoly._errors import DomainError, InputError, InputTypeError, UnsupportedError
from overtpoly._job import Job
from overtpoly._loop import simulation
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._reachability.adaptive import Adaptive
from overtpoly._reachability.running import check_strategy, run_strategy
from overtpoly._reachability.strategy import Reachability
from overtpoly._regions.box import Box
from overtpoly._regions.hull import Hull
from overtpoly._regions.region import Region, Signals, resolved_region
from overtpoly._regions.specifications import Specification, requirements_of, resolved, steps_of
from overtpoly._results.display import counted
from overtpoly._results.partition import Partition
from overtpoly._results.report import Report
from overtpoly._results.trajectory import Trajectory
from overtpoly._results.tube import Tube
from overtpoly._search.budget import Budget
from overtpoly._system import interop
from overtpoly._system.compile import Compilation, compile_system
from overtpoly._system.declaration import checked_steps, declaration_of, labels_of
from overtpoly._system.opinion import check_on_numbers
from overtpoly._system.runs import (
    checked_samples,
    require_contained,
    require_finite,
    require_small,
    run_from,
    sampling_deadline,
)
from overtpoly._system.signing import call_text, declared_partial, signed, with_provenance
from overtpoly._verification.forever.partition import partition_forever
from overtpoly._verification.forever.verify import ENDLESS_WORK, verify_forever
from overtpoly._verification.partition import PARTITION_WORK, partition
from overtpoly._verification.trajectories import as_trajectory, loop_states
from overtpoly._verification.verify import DEFAULT_WORK, verify

_DECLARED = ("states", "inputs", "dt", "horizon", "initial_set")
_OPERATIONS = ("simulate", "reach", "verify", "partition", "from_statespace", "to_iosystem")


class NeuralFeedbackSystem:
    """A plant in closed loop with a neural network. Subclass it, set the attributes, and write the plant.

    The next state is ``x + dt * (derivative(x, u) + w)``, with ``u = controller(observation(x))`` and ``w``
    anywhere in the disturbance's box. The formulas are traced on SymPy symbols, at construction and again at
    each operation, so a result is about the system as it stands then.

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
    horizon: int | float
    """The number of steps, or ``math.inf`` for all time."""
    initial_set: Region
    """Where runs start: a :class:`Box`, a bounded :class:`Polytope`, or ``box & region``."""
    disturbance: Box | None = None
    """Added to the derivative (or to the update), and new at each step."""
    observation_noise: Box | None = None
    """Added to the observation, and new at each of the ``horizon + 1`` steps."""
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
            self._check_keyword(name, value)
            setattr(self, name, value)
        if controller is not None:
            vars(self)["controller"] = controller
        self._compiled()

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_compilation"}
        if isinstance(state.get("specification"), Specification):  # an Inequality's lambda cannot be pickled
            signals = Signals(labels_of(self, "states"), labels_of(self, "inputs"), live=True)
            state["specification"] = resolved(state["specification"], signals)
        if isinstance(state.get("initial_set"), Region):
            state["initial_set"] = resolved_region(
                state["initial_set"], Signals(labels_of(self, "states"), live=True)
            )
        return state

    def __repr__(self) -> str:
        loop = self.loop
        steps = "all time in steps" if loop.endless else counted(loop.horizon, "step")
        return (
            f"<{type(self).__name__}: {counted(loop.ndeclared, 'state')}, {counted(loop.ninputs, 'input')}, "
            f"{steps} of {loop.dt:g}, {loop.integration}>"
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
        return len(self.state_labels)

    @property
    def ninputs(self) -> int:
        """The number of control inputs."""
        return len(self.input_labels)

    @property
    def state_labels(self) -> list[str]:
        """The names of the states."""
        return list(labels_of(self, "states"))

    @property
    def input_labels(self) -> list[str]:
        """The names of the control inputs."""
        return list(labels_of(self, "inputs"))

    def simulate(
        self,
        initial_state: ArrayLike,
        disturbances: ArrayLike | None = None,
        observation_noise: ArrayLike | None = None,
        *,
        steps: int | None = None,
    ) -> Trajectory:
        """Run the loop over the horizon. A continuous plant is integrated to about 1e-10.

        Parameters
        ----------
        initial_state
            ``(nstates,)`` for one run, or ``(runs, nstates)`` for several.
        disturbances
            The value held over each step: ``(nstates, horizon)``, or ``(nstates, runs, horizon)``. By
            default, the centre of the disturbance's box.
        observation_noise
            What is added to the observation at each step: ``(entries, horizon + 1)``, or
            ``(entries, runs, horizon + 1)``. By default, the centre of its box.
        steps
            How many steps to take, in place of the horizon. Required if that is infinite.
        """
        compilation, start = self._compiled(), real_array(initial_state, "initial_state")
        loop = compilation.loop if observation_noise is None else compilation.under_any_noise
        n = loop.ndeclared
        if steps is not None:
            loop = replace(loop, horizon=checked_steps(steps, "steps", n), endless=False)
        elif loop.endless:
            raise InputError("The horizon is infinite, so say how long to run: simulate(x0, steps=100).")
        if n > 1 and start.shape == (n, 1):  # a column, as from a SymPy matrix
            start = start[:, 0]
        if start.ndim not in (1, 2) or start.shape[-1] != n:
            raise InputError(f"initial_state has shape {start.shape}; it must be ({n},) or (runs, {n}).")
        runs = run_from(loop, np.atleast_2d(start).T, disturbances, observation_noise, density=8)
        trajectory = as_trajectory(loop, runs, single=start.ndim == 1)
        require_finite(loop, runs, trajectory)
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
        started, compilation = time.perf_counter(), self._compiled()
        loop = compilation.loop
        if loop.endless:
            raise UnsupportedError(
                "reach() bounds each step, so it needs a finite horizon. Set one, such as horizon=100, or "
                "call verify(), whose report has bounds for all time."
            )
        strategy = Adaptive() if strategy is None else strategy
        check_strategy(strategy, loop)
        with Job(executor, progress) as job, declared_partial(loop):
            samples = checked_samples(self, compilation, sampling_deadline(strategy), job)
            if fault := simulation.find_fault(loop, samples, loop.horizon, between=False):
                raise DomainError.of(fault)
            tube = signed(compilation, run_strategy(strategy, loop, job), repr(strategy), samples, started)
        require_finite(loop, samples, tube)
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
        started, compilation = time.perf_counter(), self._compiled()
        loop = compilation.loop
        self._check_specification(loop, "verify")
        budget = Budget.starting_now(ENDLESS_WORK if loop.endless else DEFAULT_WORK, max_cells, time_limit)
        settings = call_text("verify", budget)
        if strategy is not None:
            if loop.endless:
                raise UnsupportedError(
                    "A strategy bounds a finite number of steps, and the horizon is infinite. Call verify() "
                    "with no strategy, or set a finite horizon."
                )
            check_strategy(strategy, loop)
            if max_cells is not None or time_limit is not None:
                raise InputError("Give max_cells and time_limit to the strategy, or leave the strategy out.")
            settings = repr(strategy)
        with Job(executor, progress) as job, declared_partial(loop):
            samples = checked_samples(self, compilation, budget.deadline or sampling_deadline(strategy), job)
            if loop.endless:
                specification = compilation.declaration.specification
                assert specification is not None
                report = verify_forever(loop, specification, budget, job, samples)
                shown = replace(loop, horizon=len(report.reach) - 1)
                samples = simulation.samples_of(shown, budget.deadline, job)
            else:
                report = verify(loop, strategy, budget, job, samples)
        if (run := report.counterexample) is not None:
            check_on_numbers(
                self, compilation, loop_states(loop, run)[:, None], np.asarray(run.inputs)[:, None]
            )
        if report and strategy is not None and not strategy.reach.__module__.startswith("overtpoly."):
            require_contained(samples, report.reach, loop, type(strategy).__name__)
        return replace(report, reach=signed(compilation, report.reach, settings, samples, started))

    def partition(
        self,
        tolerance: float = 0.01,
        *,
        max_cells: int | None = None,
        time_limit: float | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Partition:
        """Split the initial set into the starts that keep the specification, and those that may break it.

        Parameters
        ----------
        tolerance
            The share of the initial set's volume that may be left unknown.
        max_cells, time_limit
            Budgets, as for :class:`Adaptive`. If one runs out, or at Ctrl-C, more is left unknown.
        executor, progress
            As for :meth:`reach`.
        """
        started, compilation = time.perf_counter(), self._compiled()
        loop, tolerance = compilation.loop, real_number(tolerance, "tolerance")
        if not 0 <= tolerance < 1:
            raise InputError(
                f"tolerance is the share that may be left unknown, from 0 up to 1, not {tolerance:g}. "
                "One percent is 0.01."
            )
        self._check_specification(loop, "partition by")
        require_small(loop, "partition()", "Call verify()")
        if isinstance(loop.initial_set, Hull) and loop.initial_set.flat:
            raise UnsupportedError(
                f"{type(self).__name__}.initial_set has no volume to share out. Widen it, or call verify()."
            )
        budget = Budget.starting_now(PARTITION_WORK, max_cells, time_limit)
        with Job(executor, progress) as job:
            samples = checked_samples(self, compilation, budget.deadline, job)
            result = (partition_forever if loop.endless else partition)(loop, tolerance, budget, job, samples)
        settings = call_text("partition", budget, tolerance=tolerance)
        return with_provenance(compilation, result, settings, started)

    @classmethod
    def from_statespace(cls, plant: Any, controller: Controller, **attributes: Any) -> NeuralFeedbackSystem:
        """A system whose plant is a python-control ``StateSpace``. The controller sees its outputs.

        ``attributes`` give the rest: the ``horizon``, the ``initial_set``, and ``dt`` for a continuous plant.
        """
        return interop.linear_class(cls, interop.statespace_attributes(plant, attributes))(
            controller, **attributes
        )

    def to_iosystem(self) -> Any:
        """The closed loop, sampled every ``dt``, as a python-control ``NonlinearIOSystem``.

        Any noise on the observation is held at its centre.
        """
        loop = replace(self.loop, horizon=1)

        def advance(x: Array, w: Array) -> Array:
            return run_from(loop, np.reshape(x, (-1, 1)), np.reshape(w, (-1, 1))).states[: len(x), 0, 1]

        return interop.closed_loop_iosystem(loop, advance, type(self).__name__)

    def _check_specification(self, loop: CompiledLoop, verb: str) -> None:
        if self.specification is None:
            raise InputError(
                f"{type(self).__name__} has no specification to {verb}. Set one, such as Always(Box(...)), "
                "or call reach() for the bounds alone."
            )
        for requirement in requirements_of(self.specification):
            steps_of(requirement, loop.horizon)  # refuses one that goes past a shortened horizon

    def _check_keyword(self, name: str, value: Any) -> None:
        cls = type(self)
        annotated = [key for base in cls.__mro__ for key in getattr(base, "__annotations__", ())]
        known = {key for key in (*dir(cls), *annotated, *_DECLARED) if not key.startswith("_")}
        if isinstance(member := getattr(cls, name, None), property) and member.fset is None:
            raise InputTypeError(f"{cls.__name__}.{name} is a read-only property, so it cannot be a keyword.")
        if name in _OPERATIONS and callable(member):
            raise InputTypeError(f"{cls.__name__}.{name} is a method, so it cannot be a keyword. Call it.")
        if name == "observation_noise" and not isinstance(value, Box | None):
            own = (base for base in cls.__mro__ if base is not NeuralFeedbackSystem)
            spaces = [{**vars(base).get("__annotations__", {}), **vars(base)} for base in own]
            if all(
                isinstance(space[name], Box) for space in spaces if name in space
            ):  # else it is the user's
                raise InputTypeError(
                    "observation_noise must be a Box(lower, upper), with a side for each entry of the "
                    f"observation, not {value!r:.60}."
                )
        if name not in known:
            guess = difflib.get_close_matches(name, sorted(known), n=1)
            hint = f"Did you mean '{guess[0]}'?" if guess else "Declare it in the class first."
            raise InputTypeError(f"{cls.__name__} has no attribute '{name}' to set. {hint}")

    def _compiled(self) -> Compilation:
        """The system as it stands. Nothing can know all that a method reads, so each is traced again."""
        declared, compilation = declaration_of(self, NeuralFeedbackSystem), self._compilation
        if compilation is None or compilation.declaration.key != declared.key:
            # Written through vars(), for a subclass that is a frozen dataclass.
            compilation = vars(self)["_compilation"] = compile_system(declared)
        return compilation
