"""Runs that fail in simulation and cannot be enclosed: which of them are counterexamples."""

import numpy as np
import pytest
import shapely
import sympy as sp

import overtpoly as op
from overtpoly._loop.simulation import samples_of, simulate
from overtpoly._verification import falsify
from overtpoly._verification.claims import margins
from overtpoly._verification.evidence import fails_robustly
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
    ],
)
def test_a_true_property_is_not_falsified_by_an_artefact_of_simulation(make):
    loop = make().loop
    start, pushes = loop.initial_set.lower[:, None], np.zeros((loop.nstates, 1, loop.horizon))
    run = simulate(loop, start, pushes, 64)
    near = margins(loop, run)
    if not near.margin[0] < 0:
        pytest.skip("this machine's rounding does not show the artefact")
    assert not fails_robustly(loop, loop.monitor.clauses[0], run, near.position[0])
    assert make().verify(max_cells=1).verdict != "falsified"


def test_a_proof_outranks_a_run_that_was_not_enclosed(monkeypatch):
    monkeypatch.setattr(falsify, "fails_robustly", lambda *arguments: True)
    loop = grazing_a_goal().loop
    falsifier = falsify.Falsifier(loop)
    falsifier.consider(samples_of(loop))
    tube = op.Tube(loop.time, np.full((2, 2), -1.0), np.ones((2, 2)))
    assert report(loop, Proof(tube, True, ""), falsifier).verdict == "verified"
    assert report(loop, Proof(tube, False, ""), falsifier).verdict == "falsified"


def logistic(upper, specification, **attributes):
    plant = lambda x, u: [3.9 * x[0] * (1 - x[0])]  # noqa: E731
    return system(
        plant, [0.3], [upper], equation="update", horizon=150, specification=specification, **attributes
    )


@pytest.mark.parametrize(
    "specification", [op.Eventually(op.Box([0.99], [2])), op.Always(op.Box([0], [0.7]), steps=(120, 150))]
)
def test_chaos_is_falsified_only_if_the_system_itself_has_runs_that_scatter(specification):
    for free in logistic(0.31, specification), logistic(0.3, specification, disturbance=op.Box([0], [1e-4])):
        found = free.verify(max_cells=1)
        assert found.verdict == "falsified" and "too sensitive" in found.reason
    assert logistic(0.3, specification).verify(max_cells=1).verdict == "unknown"


def test_a_stiff_plant_can_be_seen_to_miss_its_goal():
    plant = lambda x, u: [1e5 * (x[1] - x[0]), -x[1]]  # noqa: E731
    goal = op.Eventually(op.Box([-INF, -1], [INF, 0.1]))
    found = system(plant, [0, 1], [0.1, 1.1], specification=goal, **ODE).verify(max_cells=1)
    assert found.verdict == "falsified" and "too stiff" in found.reason


@pytest.mark.parametrize(("top", "broken"), [(0.1 + 0.2, False), (0.3 - 1e-12, True)])
def test_intervals_allow_for_the_rounding_of_a_disturbance(top, broken):
    # The real 0.1 + 0.2 is below the float that their sum rounds to.
    below = op.Always(op.Inequality(lambda x: x[0] < top))
    loop = system(lambda x, u: x, [0.1], [0.1], equation="update", horizon=1, specification=below).loop
    run = np.full((1, 1), 0.1), np.full((1, 1, 1), 0.2)
    assert falsify._intervals_fail(loop, loop.monitor.clauses[0], *run) == broken
