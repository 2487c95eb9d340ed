"""Several steps of a closed loop as one model."""

from __future__ import annotations

import time
from contextlib import suppress

import numpy as np

from overtpoly._arrays import Array, Mask
from overtpoly._errors import DomainError
from overtpoly._graph.intervals import bound_affine
from overtpoly._graph.nodes import Affine
from overtpoly._graph.sharpness import sharpened, whole_entries
from overtpoly._job import Job
from overtpoly._loop.closed_loop import CompiledLoop
from overtpoly._milp.encoder import Encoder
from overtpoly._milp.jumps import Jumps
from overtpoly._milp.linear import Linear, replaced
from overtpoly._milp.model import Model
from overtpoly._milp.preactivations import bound_preactivations
from overtpoly._milp.query import pose, solve
from overtpoly._milp.tally import Tally
from overtpoly._milp.tapes import Tape, Tools
from overtpoly._milp.terms import Terms
from overtpoly._milp.updates import Updates
from overtpoly._milp.values import Bounds, Values, check_size, joined
from overtpoly._regions.conditions import common_limits
from overtpoly._regions.shape import Shape


class Formulation:
    """What all the models of one analysis share."""

    def __init__(
        self, loop: CompiledLoop, encoder: Encoder, segments: int, deadline: float | None = None
    ) -> None:
        self.loop, self.encoder, self.segments, self.deadline = loop, encoder, segments, deadline
        self.updates = Updates(loop, whole=encoder.abstraction == "whole")
        self.tally = Tally()
        self.whole = np.zeros(loop.nstates + loop.ninputs, dtype=bool)
        """Which of the states and inputs of a loop with jumps are whole numbers on every run."""
        if loop.jumps:
            self.whole = np.r_[
                loop.discrete, whole_entries(loop.controller, loop.discrete)[loop.controller.outputs]
            ]

    @property
    def discrete(self) -> Mask:
        return self.whole[: self.loop.nstates]

    @property
    def expired(self) -> bool:
        return self.deadline is not None and time.time() > self.deadline

    def check_time(self) -> None:
        if self.expired:
            raise TimeoutError

    def interrupted(self, job: Job) -> None:
        """Note a Ctrl-C, and stop the solves that other threads are still running."""
        self.encoder._interrupt()
        job.interrupted = True
        self.tally.limits.add("interrupted: the bounds are sound, but some are loose or missing")


class Unrolling:
    """A model that every run from a box satisfies, built one step at a time.

    Its methods raise DomainError if a function may be undefined, OverflowError if bounds grow too large,
    and TimeoutError after the deadline. The box must be one that the loop's runs reach, since its discrete
    states are taken to be whole. With a ``shape``, the runs are those that start in it too.
    """

    def __init__(
        self, formulation: Formulation, lower: Array, upper: Array, shape: Shape | None = None
    ) -> None:
        check_size(lower, upper)
        self.formulation, self.model = formulation, Model(formulation.tally)
        self.initial = self.model.variables(lower, upper)
        self._discrete = formulation.discrete
        self.states = Values(self.initial, lower, upper).rounded(self._discrete)
        self.disturbances: list[Linear] = []
        self._terms = Terms(self.model, formulation.encoder, formulation.segments, formulation.check_time)
        self._tools = Tools(self._terms, Jumps(self._terms), self._optimise)
        if shape is not None:
            self._confine(shape)

    @property
    def binaries(self) -> int:
        return sum(self.model._binary)

    @property
    def nonzeros(self) -> int:
        return int(self.model._assemble()[1].nnz)

    def run_at(self, point: Array) -> tuple[Array, Array]:
        """The start and the disturbances ``(steps, n)`` of a solution, to within the solver's tolerance."""
        start, pushes = self.initial._at(point), [w._at(point) for w in self.disturbances]
        return np.where(self._discrete, start.round(), start), np.reshape(pushes, (-1, len(start)))

    def narrow(self, lower: Array, upper: Array) -> None:
        """Take in bounds on the current states, which the next step's encodings then start from."""
        self.states = self.states.within(lower, upper).rounded(self._discrete)

    @np.errstate(all="ignore")
    def advance(self, controller: Bounds | None = None, plant: Bounds | None = None) -> None:
        """Add a step. The arguments are bounds on the tapes of the two graphs, where some are known."""
        loop, encoder, x = self.formulation.loop, self.formulation.encoder, self.states
        check_size(x.lower, x.upper)
        if self.disturbances:
            # Variables of their own keep the rows of this step short, and hold the states to their bounds.
            x = Values(self.model._named(x.expressions, x.lower, x.upper), x.lower, x.upper)
        known = bound_preactivations(
            loop.controller, x.lower, x.upper, encoder.bounds, encoder.cells, self.formulation.check_time
        )
        if controller is not None:
            known = np.fmax(known[0], controller[0]), np.fmin(known[1], controller[1])
        u = Tape(self._tools, loop.controller, x, known, self._discrete).encode(budget=encoder.smooth_neurons)
        rates = self._plant(joined(x, u.within(*u.expressions.bounds())), plant)
        self.model._begin_layer()
        w = self.model.variables(loop.disturbance.lower, loop.disturbance.upper)
        terms, step = joined(x, rates, Values(w, loop.disturbance.lower, loop.disturbance.upper)), _step(loop)
        following = step.weight @ terms.expressions
        low, high = bound_affine(step, terms.lower[:, None], terms.upper[:, None])
        self.states = Values(following, low[:, 0], high[:, 0])
        self.narrow(*following.bounds())
        self.disturbances.append(w)

    @np.errstate(all="ignore")
    def quantities(self) -> Values:
        """The current states, followed by the monitor's other quantities if those are known to be defined."""
        graph = self.formulation.loop.monitor.graph
        if graph.jumps:
            graph = sharpened(graph, self._discrete)
        try:
            return Tape(self._tools, graph, self.states, None, self._discrete).encode()
        except TimeoutError:
            return self.states
        except (DomainError, OverflowError):
            self.formulation.tally.limits.add(
                "a function in the specification may be undefined at some steps"
            )
            return self.states

    @np.errstate(all="ignore")
    def _confine(self, shape: Shape) -> None:
        """Add the limits that the whole shape keeps. Leaving out any others only adds runs."""
        n, x = len(shape.labels), self.states
        states = Values(x.expressions[:n], x.lower[:n], x.upper[:n])
        with suppress(DomainError, OverflowError, TimeoutError):
            values = Tape(self._tools, shape.graph, states, None, self._discrete[:n]).encode()
            for row, sign, limit in zip(*common_limits(shape.clause.condition), strict=True):
                # The true limit may be no float. It is then below the next one.
                self.model.at_most(values.expressions[row] * float(sign), np.nextafter(limit, np.inf))

    def _plant(self, point: Values, known: Bounds | None) -> Values:
        formulation, graph = self.formulation, self.formulation.loop.plant
        if known is not None:
            point = point.within(known[0][: graph.ninputs], known[1][: graph.ninputs])
        updates = formulation.updates.enclose(
            point.lower,
            point.upper,
            formulation.segments,
            formulation.encoder.products,
            formulation.tally.limits,
            formulation.check_time,
        )
        needed = graph.needs(np.delete(graph.outputs, list(updates))) if updates else None
        rates = Tape(self._tools, graph, point, known, formulation.whole).encode(needed=needed)
        expressions = rates.expressions
        for component, update in updates.items():
            check_size(update.enclosure.lower, update.enclosure.upper)
            value = self._terms.enclosure(point.expressions[update.axes], update.enclosure)
            expressions = replaced(expressions, [component], value + update.weights @ point.expressions)
        return Values(expressions, rates.lower, rates.upper)

    def _optimise(self, expression: Linear) -> Bounds:
        """Bounds on one expression, from the solver in this process."""
        formulation, ends = self.formulation, []
        for objective in (-expression, expression):
            query = pose(
                formulation.encoder, self.model, objective, max_nodes=2000, deadline=formulation.deadline
            )
            ends.append(objective.bounds()[1])
            if query is not None:
                answer = solve(query)
                answer.add_to(formulation.tally)
                ends[-1] = np.minimum(ends[-1], answer.bound)
        return -ends[0], ends[1]


def _step(loop: CompiledLoop) -> Affine:
    """The next state, from the stacked states, values of the plant and disturbances."""
    kept, gain = np.diag(~loop.noise & (loop.integration != "map")), np.diag(loop.gain[:, 0])
    weight = np.hstack([kept, gain, gain])
    return Affine(0, np.arange(weight.shape[1]), weight, np.zeros(loop.nstates))
