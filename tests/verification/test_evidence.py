"""Runs that fail in simulation and cannot be enclosed: which of them are counterexamples."""

import numpy as np
import pytest
import shapely
import sympy as sp

import overtpoly as op
from overtpoly._loop.simulation import samples_of
from overtpoly._regions.monitor import compile_monitor
from overtpoly._verification import replay
from overtpoly._verification.falsify import Falsifier
from overtpoly._verification.reporting import Proof, report
from tests.small import system

INF = np.inf
ODE = {"integration": "continuous", "dt": 1.0, "horizon": 1}


def spinning(speed, start, specification):
    plant = lambda x, u: [-speed * x[1], speed * x[0]]  # noqa: E731
    return system(plant, start, start, specification=specification, **ODE)


def grazing_a_goal():
    """The unit circle reaches x = 1, between two points of the simulation."""
    return spinning(5, [0, -1], op.Eventually(op.Box([0.99998, -INF], [INF, INF])))


def circling_an_obstacle():
    """The unit circle clears the disc, and its chords do not."""
    return spinning(40, [1, 0], op.Never(op.Polygon(shapely.Point(0, 0).buffer(0.97))))


def crossing_a_wall():
    """The run starts just beside one part of the goal, and later crosses a thin one."""
    goal = op.Polygon(shapely.box(-0.1, 1e-4, 0.2, 1) | shapely.box(0.504, -1, 0.506, 1))
    return system(lambda x, u: [1, 0], [0, 0], [0, 0], specification=op.Eventually(goal), **ODE)


def spiking():
    """y = 1000 t exp(-1000 t) reaches 1 / e, and is over before the simulation's first point."""
    plant = lambda x, u: [-1e3 * x[0], 1e3 * (x[0] - x[1])]  # noqa: E731
    return system(plant, [1, 0], [1, 0], specification=op.Eventually(op.Box([-INF, 0.2], [INF, INF])), **ODE)


def on_an_unstable_line():
    """x - y is zero for ever, and any rounding of it grows by half at each step."""
    plant = lambda x, u: [x[1] / 3 + 5 * (x[0] - x[1]), x[1] / 3, 0]  # noqa: E731
    near = op.Always(op.Polytope([[1, -1, 0], [-1, 1, 0]], [1, 1]))
    return system(plant, [0.5, 0.5, 0], [0.5, 0.5, 1], horizon=120, specification=near)


def cancelling():
    """(1 - cos(x)) / x**2 is nearly a half, and zero in floating point."""
    plant = lambda x, u: [x[0], (1 - sp.cos(x[0])) / x[0] ** 2]  # noqa: E731
    high = op.Always(op.Box([-INF, 0.4], [INF, INF]))
    return system(plant, [1e-9, 0.5], [2e-9, 0.5], equation="update", specification=high)


def cancelling_in_the_property():
    high = op.Always(op.Inequality(lambda x: (1 - sp.cos(x[0])) / x[0] ** 2 >= 0.4))
    return system(lambda x, u: [0], [1e-9], [2e-9], specification=high)


def resetting(near=0):
    """The clock is at 5 after 50 steps of a tenth, and x is then reset. In floats the clock passes it by."""
    plant = lambda x, u: [sp.Piecewise((-10 * x[0], abs(x[1] - 5) <= near), (10, True)), 1]  # noqa: E731
    low = op.Always(op.Box([-INF, -INF], [51.5, INF]))
    return system(plant, [0, 0], [0.1, 0], dt=sp.Rational(1, 10), horizon=53, specification=low)


def on_time():
    punctual = op.Inequality(lambda x: sp.Piecewise((1, sp.Eq(x[0], 10)), (-1, True)) >= 0)
    specification = op.Always(punctual, steps=(100, 100))
    return system(lambda x, u: [1], [0], [0], dt=sp.Rational(1, 10), horizon=100, specification=specification)


@pytest.mark.parametrize(
    "make",
    [
        grazing_a_goal,
        circling_an_obstacle,
        crossing_a_wall,
        spiking,
        on_an_unstable_line,
        cancelling,
        cancelling_in_the_property,
        resetting,
        on_time,
    ],
)
def test_a_true_property_is_not_falsified_by_an_artefact_of_simulation(make):
    loop = make().loop
    start, pushes = loop.initial_set.lower[:, None], np.zeros((loop.nstates, 1, loop.horizon))
    assert replay.replay(loop, start, pushes) is None
    assert make().verify(max_cells=1).verdict != "falsified"


def believed(monkeypatch):
    """A loop whose run stays below 1.01, and a falsifier that took its word for a failure."""
    monkeypatch.setattr(replay, "fails_robustly", lambda *arguments: True)
    monkeypatch.setattr(replay, "_enclosure_fails", lambda *arguments: False)
    loop = spinning(5, [0, -1], op.Always(op.Box([-INF, -INF], [0.5, INF]))).loop
    falsifier = Falsifier(loop)
    falsifier.consider(samples_of(loop))
    return loop, falsifier


def test_a_proof_outranks_a_run_that_was_not_enclosed(monkeypatch):
    loop, falsifier = believed(monkeypatch)
    tube = op.Tube(loop.time, np.full((2, 2), -1.0), np.ones((2, 2)))
    assert report(loop, Proof(tube, True, ""), falsifier).verdict == "verified"
    assert report(loop, Proof(tube, False, ""), falsifier).verdict == "falsified"


@pytest.mark.parametrize(
    ("side", "bound"), [("lower", -0.95), ("upper", -0.3), ("between_lower", -0.99), ("between_upper", 0.99)]
)
def test_a_run_that_leaves_a_proved_tube_is_no_counterexample(monkeypatch, side, bound):
    loop, falsifier = believed(monkeypatch)  # it ends at (-0.959, -0.284), and passes x = 1 and x = -1
    bounds = {"lower": np.full((2, 2), -1.0), "upper": np.ones((2, 2))}
    bounds |= {"between_lower": np.full((2, 1), -1.0), "between_upper": np.ones((2, 1))}
    bounds[side][int(side == "upper"), -1] = bound
    assert report(loop, Proof(op.Tube(loop.time, **bounds), False, ""), falsifier).verdict == "unknown"


def logistic(upper, specification, **attributes):
    plant = lambda x, u: [3.9 * x[0] * (1 - x[0])]  # noqa: E731
    return system(
        plant, [0.3], [upper], equation="update", horizon=150, specification=specification, **attributes
    )


def test_chaos_is_falsified_only_if_the_system_itself_has_runs_that_scatter():
    specification = op.Always(op.Box([0], [0.7]), steps=(100, 150))
    for free in logistic(0.31, specification), logistic(0.3, specification, disturbance=op.Box([0], [1e-4])):
        found = free.verify(max_cells=1)
        assert found.verdict == "falsified" and "too sensitive" in found.reason
    assert logistic(0.3, specification).verify(max_cells=1).verdict == "unknown"


def test_a_goal_is_missed_only_by_a_run_that_is_enclosed(monkeypatch):
    missed = spinning(1, [1, 0], op.Eventually(op.Box([2, -INF], [INF, INF])))
    assert missed.verify(max_cells=1).verdict == "falsified"
    monkeypatch.setattr(replay, "_enclosure_fails", lambda *arguments: False)
    assert missed.verify(max_cells=1).verdict == "unknown"


def lags(specification):
    """The last of three lags peaks at 2 / e**2 = 0.2707, after 2 ms of a period of 1 s."""
    plant = lambda x, u: [-1000 * x[0], 1000 * (x[0] - x[1]), 1000 * (x[1] - x[2])]  # noqa: E731
    return system(plant, [1, 0, 0], [1, 0, 0], specification=specification, **ODE)


def test_a_fast_transient_counts_as_a_visit():
    peak = op.Box([-INF, -INF, 0.2], [INF] * 3)
    assert lags(op.Eventually(peak)).verify(max_cells=1).verdict != "falsified"
    found = lags(op.Never(peak)).verify(max_cells=1)
    assert found.verdict == "falsified" and 0.001 < found.failure_time < 0.002


@pytest.mark.parametrize(("top", "broken"), [(0.1 + 0.2, False), (0.3 - 1e-12, True)])
def test_intervals_allow_for_the_rounding_of_a_disturbance(top, broken):
    # The real 0.1 + 0.2 is below the float that their sum rounds to.
    below = op.Always(op.Inequality(lambda x: x[0] < top))
    loop = system(lambda x, u: x, [0.1], [0.1], equation="update", horizon=1, specification=below).loop
    run = np.full((1, 1), 0.1), np.full((1, 1, 1), 0.2)
    assert replay._intervals_fail(loop, loop.monitor.clauses[0], *run) == broken


def test_the_advice_says_why_a_failing_run_was_not_believed_and_it_helps():
    def missing(plant):
        goal = op.Eventually(op.Box([-INF, -1], [INF, 0.1]))
        return system(plant, [0, 1], [0, 1], specification=goal, **ODE).verify(max_cells=1)

    stiff = missing(lambda x, u: [1e5 * (x[1] - x[0]), -x[1] - 0.1 * x[0]])
    assert stiff.verdict == "unknown" and "value that it settles to" in stiff.advice
    assert missing(lambda x, u: [0, -1.1 * x[1]]).verdict == "falsified"


def test_the_advice_on_a_run_that_lands_on_a_jump_helps():
    assert "leave a margin round the guard" in resetting().verify(max_cells=1).advice
    assert resetting(near=0.01).verify(max_cells=1).verdict == "verified"


def test_intervals_allow_for_the_rounding_of_a_disturbance_times_the_period():
    # The real 0.1 * 3 is below the float that it rounds to, and the state cancels that float.
    loop = system(lambda x, u: [0], [-0.1 * 3], [-0.1 * 3], horizon=1).loop
    specification = op.Always(op.Inequality(lambda x: x[0] < -1e-17))
    clause = compile_monitor(specification, loop.state_labels, 1).clauses[0]
    assert not replay._intervals_fail(loop, clause, np.full((1, 1), -0.1 * 3), np.full((1, 1, 1), 3.0))


def test_intervals_keep_their_width_under_a_disturbance():
    plant = lambda x, u: [sp.Heaviside(sp.sin(x[0]) ** 2 + sp.cos(x[0]) ** 2 - 1, 1)]  # noqa: E731
    high = op.Always(op.Box([1.19], [INF]), steps=(1, 1))
    loop = system(plant, [0.1], [0.1], equation="update", horizon=1, specification=high).loop
    assert not replay._intervals_fail(
        loop, loop.monitor.clauses[0], np.full((1, 1), 0.1), np.full((1, 1, 1), 0.2)
    )
