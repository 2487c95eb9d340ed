"""What the expert is asked to do on each plant, and where it is asked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from models import plants


@dataclass(frozen=True)
class Task:
    """The expert minimises the sum of ``|error(x)|² + |v|²``, where the control is ``saturate(v)``."""

    name: str
    dt: float
    lookahead: int
    """The steps in a plan."""
    error: Callable
    gains: tuple
    """The control for a unit of effort, while it is small."""
    limits: tuple
    """The largest size of each control."""
    lower: tuple
    upper: tuple
    """Training runs start between ``lower`` and ``upper``, far beyond the system's initial set."""
    steps: int
    """The length of a training run."""
    noise: tuple
    """The standard deviations by which visited states are scattered before they are labelled."""
    first_guess: Callable | None = None
    """A rough feedback law that gives the first plan. Without one the first plan is to do nothing."""
    belief: Callable = np.asarray
    """The state that the expert assumes, given only what the controller observes."""

    def step(self, x, u):
        return x + self.dt * plants.PLANTS[self.name](x, u)

    def observe(self, x):
        """The controller's input, with the samples first."""
        return plants.observe(self.name, x).T

    def saturate(self, effort):
        return (np.tanh(effort.T * self.gains / self.limits) * self.limits).T

    def guess(self, x):
        return self.first_guess(x) if self.first_guess else np.zeros((len(self.limits), x.shape[1]))

    def starts(self, count, rng):
        return rng.uniform(self.lower, self.upper, (count, len(self.lower))).T


def _weighted(*weights):
    return lambda x: (x.T * weights).T


def spare_gap(x):
    """How much further apart the cars are than they must be."""
    return x[0] - x[3] - 10 - 1.4 * x[4]


def _cruise_error(x):
    """Hold the set speed, but far more firmly keep 10 m to spare."""
    return np.stack([0.6 * (x[4] - 30), 3 * np.logaddexp(0, (10 - spare_gap(x)) / 2)])


def _cruise_belief(x):
    """Accelerations are not observed: take the lead car to be braking and ours to be coasting."""
    return np.stack([x[0], x[1], np.full_like(x[2], -2), x[3], x[4], np.zeros_like(x[5])])


def _tora_error(x):
    """Damp the cart, with steep walls that keep the rotor well inside the box."""
    return np.stack([5 * x[0], 5 * x[1], 0.5 * x[2], 0.5 * x[3], (x[2] / 1.6) ** 5, (x[3] / 1.6) ** 5])


def _steady(x):
    """Damping, without which the first plan for the tumbling body may escape to infinity."""
    return -2 * x[:3] - 0.5 * x[3:]


PENDULUM = Task(
    "pendulum",
    dt=0.05,
    lookahead=30,
    error=_weighted(1.5, 0.9),
    gains=(1,),
    limits=(2,),
    lower=(-1.6, -1),
    upper=(1.6, 1),
    steps=30,
    noise=(0.15, 0.3),
    first_guess=lambda x: -x[:1] - x[1:],
)
ACC = Task(
    "acc",
    dt=0.1,
    lookahead=30,
    error=_cruise_error,
    gains=(1,),
    limits=(4,),
    lower=(75, 28, 0, 10, 24, 0),
    upper=(150, 36, 0, 11, 33, 0),
    steps=100,
    noise=(3, 1, 0, 0, 1, 0),
    belief=_cruise_belief,
)
TORA = Task(
    "tora",
    dt=0.1,
    lookahead=50,
    error=_tora_error,
    gains=(1,),
    limits=(3,),
    lower=(-0.85, -0.85, -0.8, -1),
    upper=(0.85, 0.85, 0.8, 1),
    steps=100,
    noise=(0.1, 0.1, 0.2, 0.2),
)
UNICYCLE = Task(
    "unicycle",
    dt=0.2,
    lookahead=30,
    error=_weighted(0.55, 1.0, 1.3, 0.5),
    gains=(1, 0.7),
    limits=(2, 1.5),
    lower=(8.5, -5.5, 1.8, 1),
    upper=(10.5, -3.5, 2.4, 2),
    steps=70,
    noise=(0.25, 0.1, 0.08, 0.15),
    first_guess=lambda x: np.stack([-x[3], -x[2]]) / 2,
)
ATTITUDE = Task(
    "attitude",
    dt=0.1,
    lookahead=25,
    error=_weighted(2, 2, 2, 2, 2, 2),
    gains=(2, 1.4, 1),
    limits=(6, 4, 3),
    lower=(-0.7, -0.8, 0.4, -0.95, 0.65, -0.85),
    upper=(-0.2, -0.3, 0.9, -0.55, 1.05, -0.45),
    steps=80,
    noise=(0.08,) * 6,
    first_guess=_steady,
)
TASKS = {task.name: task for task in (PENDULUM, ACC, TORA, UNICYCLE, ATTITUDE)}
