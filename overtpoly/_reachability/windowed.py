"""The paper's three strategies, which differ only in how the horizon is cut into windows."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from overtpoly._arrays import LARGE
from overtpoly._checks import choice, real_number, whole_number
from overtpoly._errors import DomainError, InputError, InputTypeError, UnsupportedError
from overtpoly._job import Job
from overtpoly._loop.closed_loop import FEATURES, ClosedLoop, compiled
from overtpoly._milp.encoder import Encoder
from overtpoly._milp.scip.encoder import ScipEncoder
from overtpoly._milp.unrolling import Formulation
from overtpoly._reachability.features import ENCODER_METHODS, check_features
from overtpoly._reachability.relaxed import Relaxed
from overtpoly._reachability.strategy import MADE_FOR, Reachability
from overtpoly._reachability.unrolled import solve_window
from overtpoly._results.tube import Tube
from overtpoly._search.best_bounds import BestBounds
from overtpoly._search.budget import Budget

MAX_SEGMENTS = 256


class Windowed(Reachability):
    """Bounds the steps of each window from the box at its start, with one model for the window."""

    features: tuple[str, ...] = FEATURES

    def __init__(
        self,
        *,
        encoder: Encoder | None = None,
        segments: int = 2,
        relaxation: bool = True,
        time_limit: float | None = None,
    ) -> None:
        if not isinstance(encoder, Encoder | None):
            raise InputTypeError(f"encoder must be an Encoder, such as ScipEncoder(), not {encoder!r:.80}.")
        self.encoder = ScipEncoder() if encoder is None else encoder
        self.segments = whole_number(segments, "segments", least=1, most=MAX_SEGMENTS)
        self.relaxation = choice(relaxation, "relaxation", (True, False))
        self.time_limit = None if time_limit is None else real_number(time_limit, "time_limit", positive=True)

    @abstractmethod
    def _lengths(self, horizon: int) -> Sequence[int]:
        """The lengths of the windows, which add up to ``horizon``."""

    def reach(self, loop: ClosedLoop, job: Job) -> Tube:
        """A tube that contains every run of ``loop``."""
        loop, lengths = compiled(loop), self._lengths(loop.horizon)
        if loop.large:
            raise UnsupportedError(
                f"{type(self).__name__} is limited to {LARGE} states, and this system has {loop.nstates:,}. "
                "Use Adaptive(), or verify() with no strategy."
            )
        check_features(self.encoder, ENCODER_METHODS, loop)
        windows = list(zip(np.cumsum([0, *lengths]).tolist(), lengths, strict=False)) or [(0, 0)]
        clock = Budget.starting_now(0, None, self.time_limit)
        formulation = Formulation(loop, self.encoder, self.segments, clock.deadline)
        bounds, limits = BestBounds(loop), formulation.tally.limits
        relaxed, fault = Relaxed(formulation, bounds, job, clock), None
        try:
            if self.relaxation:
                relaxed.run(windows)
            else:
                job.expect(loop.horizon, "steps")
                for first, steps in windows:
                    solve_window(formulation, bounds, first, steps, job)
        except KeyboardInterrupt:
            formulation.interrupted(job)
        except TimeoutError:
            limits.add(f"the time limit of {self.time_limit:g} s was reached")
        except OverflowError:
            limits.add(f"no finite bounds from step {bounds.last_bounded + 1}: they overflow")
        except DomainError as error:
            fault = f"{str(error).rstrip('.')} at step {bounds.last_bounded}"
            limits.add(f"no finite bounds from step {bounds.last_bounded + 1}: {fault}")
        if fault is not None:
            looser = "Adaptive()" if self.relaxation else "relaxation=True or a longer window"
            raise DomainError.of(f"{fault}. If no run gets there, try {looser}", relaxed.tube())
        tube = relaxed.tube()
        MADE_FOR[tube] = loop
        return tube


class Concrete(Windowed):
    """Bounds each step from the box before it: small MILPs, but each box forgets how states are related.

    Parameters
    ----------
    encoder
        How the MILPs are built and solved; ``ScipEncoder()`` by default.
    segments
        The number of secants and of tangents on each convex or concave piece of a function, at most 256.
    relaxation
        Whether to bound the whole loop by affine relaxation first, and solve only for the bounds that
        this leaves open. ``False`` gives the paper's algorithm and nothing more.
    time_limit
        Seconds after which to stop with what is proved so far, or None.
    """

    def _lengths(self, horizon: int) -> Sequence[int]:
        return [1] * horizon


class Symbolic(Windowed):
    """Bounds every step from the initial set, by a MILP of all the steps before: tight, but the MILPs grow.

    It takes the options of :class:`Concrete`.
    """

    def _lengths(self, horizon: int) -> Sequence[int]:
        return [horizon]


class HybridSymbolic(Windowed):
    """Is :class:`Symbolic` within each window of steps, and starts the next window from a box.

    Parameters
    ----------
    window
        The number of steps in each window, or a list of the windows' lengths that adds up to the horizon.
    encoder, segments, relaxation, time_limit
        As for :class:`Concrete`.
    """

    def __init__(
        self,
        window: int | Iterable[int] = 10,
        *,
        encoder: Encoder | None = None,
        segments: int = 2,
        relaxation: bool = True,
        time_limit: float | None = None,
    ) -> None:
        self.window: int | tuple[int, ...]
        if (
            isinstance(window, Iterable)
            and not isinstance(window, str)
            and getattr(window, "shape", None) != ()
        ):
            self.window = tuple(whole_number(length, "Each length in window", least=1) for length in window)
            if not self.window:
                raise InputError(
                    "window is an empty list; give a number of steps, or the length of each window."
                )
        else:
            self.window = whole_number(window, "window", least=1)
        super().__init__(encoder=encoder, segments=segments, relaxation=relaxation, time_limit=time_limit)

    def _lengths(self, horizon: int) -> Sequence[int]:
        if isinstance(self.window, int):
            return [min(self.window, horizon - first) for first in range(0, horizon, self.window)]
        if sum(self.window) != horizon:
            raise InputError(
                f"The lengths in window add up to {sum(self.window)} steps, but the horizon is {horizon}. "
                "Make them match, or give one number."
            )
        return self.window
