from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from matplotlib import pyplot

import overtpoly as op
from overtpoly._plotting.margins import margins_along, margins_within
from overtpoly._regions.monitor import compile_monitor


class Convoy(op.NeuralFeedbackSystem):
    """Three cars whose positions are all uncertain by the same amount, so that boxes lose their spacing."""

    states = ("front", "middle", "back", "speed")
    inputs = 1
    dt = 0.5
    horizon = 6
    initial_set = op.Box([9, 4, 0, 1], [9, 4, 0, 3])
    specification = op.Always(op.Polytope([[-1, 1.5, -0.5, 0]], [-1]))

    def derivative(self, x, u):
        return [x[3], x[3], x[3], u[0]]

    def default_controller(self):
        return op.Controller.from_weights([np.zeros((1, 4))], [[0]])


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def band(ax):
    handles, labels = ax.get_legend_handles_labels()
    heights = handles[labels.index("reachable set")].get_path().vertices[:, 1]
    return heights.min(), heights.max()


def test_a_limit_on_three_states_is_drawn_as_its_margin_and_more_tightly_than_by_boxes():
    tube = Convoy().reach()
    ax = tube.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "margin")
    assert band(ax) == pytest.approx((2, 2))
    assert band(replace(tube, _shapes=None).plot()) == pytest.approx((-7, 11))
    assert tube.plot(kind="phase").get_xlabel() == "front"


def test_a_strategy_without_cells_shows_the_bounds_that_it_solved_for():
    report = Convoy().verify(op.Symbolic(relaxation=False))
    assert report.verdict == "verified"
    assert band(report.plot())[0] > 0


def test_the_bands_contain_the_margins_of_runs():
    curved = op.Never(op.Inequality(lambda x: sp.sin(x[0]) * x[1] >= 2))
    sloped = op.Eventually(op.Polytope([[1, 2]], [-1]), steps=(3, None))
    system = op.systems.Pendulum(specification=curved & sloped)
    tube, box = system.reach(), system.initial_set
    monitor = compile_monitor(system.specification, system.state_labels, system.horizon)
    states = system.simulate(np.random.default_rng(0).uniform(box.lower, box.upper, (200, 2))).states
    margins = margins_along(monitor, states)
    assert margins[0] == pytest.approx(2 - np.sin(states[0]) * states[1])
    low, high = margins_within(monitor, (tube.lower, tube.upper), tube._shapes)
    assert np.all((low[:, None] <= margins) & (margins <= high[:, None]))
    assert [ax.get_ylabel() for ax in tube.plot(kind="margin")] == ["margin 1", "margin 2"]


def test_a_counterexample_fails_where_its_margin_is_negative():
    report = Convoy(specification=op.Always(op.Polytope([[1, 1, 1, 0]], [30]), steps=(6, 6))).verify()
    handles, labels = report.plot().get_legend_handles_labels()
    (height,) = handles[labels.index("fails at time 3")].get_ydata()
    assert 0 > height == pytest.approx(30 - report.counterexample.states[:3, 6].sum())


def test_infinite_bounds_are_drawn():
    tube = Convoy().reach()
    upper = np.where(tube.time > 1, np.inf, tube.upper)
    ax = replace(tube, upper=upper, _shapes=None).plot()
    assert np.isfinite([*ax.get_ylim(), *band(ax)]).all()


def test_margins_need_a_specification_and_take_no_states():
    with pytest.raises(op.OvertPolyError, match="needs a result that has a specification"):
        Convoy(specification=None).reach().plot(kind="margin")
    with pytest.raises(op.OvertPolyError, match="takes no states"):
        Convoy().reach().plot(kind="margin", states="front")
