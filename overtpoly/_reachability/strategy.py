"""The base of the strategies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from weakref import WeakKeyDictionary

from overtpoly._job import Job
from overtpoly._loop.closed_loop import ClosedLoop
from overtpoly._results.tube import Tube

MADE_FOR: WeakKeyDictionary[Tube, ClosedLoop] = WeakKeyDictionary()
"""The tubes whose bounds on the monitor's quantities and the control can be trusted, each with its loop."""


class Reachability(ABC):
    """A way to bound the states of every run. Subclass it and write :meth:`reach`."""

    integrations: tuple[str, ...] = ("euler", "map")
    """The values of :attr:`ClosedLoop.integration` that it can handle. Others are refused for it."""

    features: tuple[str, ...] = ()
    """The kinds of system that it is written for, such as ``"jumps"``. One with any other is refused for it.

    A subclass that writes its own :meth:`reach` declares them again.
    """

    @abstractmethod
    def reach(self, loop: ClosedLoop, job: Job) -> Tube:
        """A tube that contains every run of ``loop``. A bound that could not be found is infinite."""

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"
