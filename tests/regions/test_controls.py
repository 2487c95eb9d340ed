"""Properties of the control."""

import copy
import math
import pickle

import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure

import overtpoly as op
from overtpoly._regions.specifications import requirements_of
from tests.small import linear_controller, random_controller, runs, system


def growing(specification, **attributes):
    """With Euler steps, u = 2 x and x grows by a fifth at each step: at step 5, u is in [4.977, 5.475]."""
    attributes = {"specification": specification} | attributes
    return system(lambda x, u: [u[0]], [1], [1.1], linear_controller([2.0]), **attributes)


def at_most(limit):
    return op.Inequality(lambda x, u: u[0] <= limit)


@pytest.mark.parametrize("integration", ["euler", "continuous"])
@pytest.mark.parametrize(
    ("specification", "verdict"),
    [
        (op.Always(at_most(5.48)), "verified"),
        (op.Always(at_most(5.47)), "falsified"),  # by what the controller would give at the last step
        (op.Never(~at_most(4.57), steps=(0, 4)), "verified"),
        (op.Always(op.Inequality(lambda x, u: u[0] - x[0] >= 2.48), steps=(5, 5)), "verified"),
        (op.Settles(op.Inequality(lambda x, u: u[0] - x[0] >= 2.49)), "falsified"),
    ],
)
def test_verdicts(specification, verdict, integration):
    assert growing(specification, integration=integration).verify().verdict == verdict


@pytest.mark.parametrize("strategy", [None, op.Concrete()])
def test_the_control_is_the_networks_on_the_observation(strategy):
    network = random_controller([1, 6, 1], seed=3)
    plant = system(lambda x, u: [x[1], u[0] - x[0]], [0.5, 0], [0.6, 0.1], random_controller([2, 1]))
    vars(plant).update(controller=network, observation=lambda x: [sp.sin(x[0]) - x[1]])
    states = runs(plant, 50).reshape(2, -1)
    most = (network((np.sin(states[0]) - states[1])[:, None])[:, 0] + states[1]).max()
    for room, verdict in [(0.03, "verified"), (-0.01, "falsified")]:
        plant.specification = op.Always(op.Inequality(lambda x, u, room=room: u[0] + x[1] <= most + room))
        assert plant.verify(strategy).verdict == verdict


def test_a_held_control_skips_the_values_between_two_samples():
    band = op.Inequality(lambda x, u: (u[0] >= 2.25) & (u[0] <= 2.35))  # 2 x passes through it
    report = growing(op.Never(band), integration="continuous").verify()
    assert report and report.specification.count("never") == 1


@pytest.mark.parametrize(
    "attributes",
    [
        {"specification": op.Always(op.Inequality(lambda x, u: u[0] <= 2 * x[0]))},
        {"specification": op.Always(at_most(9) | op.Box([0], [1]))},
        {"specification": op.Eventually(at_most(9))},
        {"specification": op.Always(at_most(9), steps=(1, None)), "horizon": math.inf},
    ],
)
def test_what_would_read_the_wrong_control_between_samples_is_refused(attributes):
    with pytest.raises(op.OvertPolyError, match="held between samples"):
        growing(integration="continuous", **attributes)


def test_a_second_argument_with_a_default_is_the_users_own():
    region = op.Inequality(lambda x, limit=2: x[0] <= limit)
    assert [1] in region and growing(op.Always(region)).verify().verdict == "falsified"
    with pytest.raises(op.OvertPolyError, match="only a system knows"):
        at_most(1).contains([0])


def test_a_copy_follows_a_change_of_its_controller():
    pendulum = op.systems.Pendulum(specification=op.Always(at_most(5)))
    for twin in (pendulum, copy.copy(pendulum), pickle.loads(pickle.dumps(pendulum))):
        assert twin.verify()
        twin.controller = linear_controller([5.0, 0.0])
        assert twin.verify().verdict == "falsified"


def test_it_is_saved_loaded_and_drawn(tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    report = growing(op.Always(op.Inequality(lambda x, u: sp.Abs(u[0]) <= 5.5))).verify()
    assert report.specification == "always Abs(u[0]) <= 5.5 in steps 0 to 5"
    report.save(tmp_path / "report.npz")
    loaded = op.load(tmp_path / "report.npz")
    (part,) = requirements_of(loaded.reach._specification)
    assert part.region.contains([[2.74], [2.76]]).tolist() == [True, False]
    for result in (report, pickle.loads(pickle.dumps(report)), loaded):
        assert "outside the safe set" in result.plot(ax=pyplot.subplots()[1]).get_legend_handles_labels()[1]
    pyplot.close("all")


@pytest.mark.parametrize("condition", [lambda t, x: x[0] <= 3, lambda u, x: x[0] <= 3])
def test_arguments_whose_names_promise_another_order_are_refused(condition):
    with pytest.raises(op.OvertPolyError, match="the state and then the control"):
        growing(op.Always(op.Inequality(condition)))


def test_a_lone_argument_named_like_the_control_gets_a_warning():
    with pytest.warns(UserWarning, match="that is the state"):
        assert growing(op.Always(op.Inequality(lambda u: u[0] <= 3))).verify()


def test_the_advice_on_a_held_control_for_all_time_helps():
    endless = {"integration": "continuous", "horizon": math.inf}
    with pytest.raises(op.OvertPolyError, match="Give it a last step"):
        growing(op.Always(at_most(5)), **endless)
    assert growing(op.Always(at_most(5), steps=(0, 3)), **endless).verify()


def test_an_equality_is_not_broken_by_the_least_float():
    never = op.Never(op.Inequality(lambda x, u: sp.Eq(u[0], 1)))
    chooser = op.Controller.from_function(lambda x: [op.argmax([0, x[0]])], 1)
    report = system(lambda x, u: [u[0]], [1], [1.1], chooser, specification=never).verify()
    assert report.reason == "The run first breaks it at t = 0 (step 0)."


def test_the_second_opinion_accepts_an_action_that_equals_a_state():
    chooser = op.Controller.from_function(lambda x: [op.argmax([0, x[0]])], 1)
    specification = op.Always(op.Inequality(lambda x, u: sp.Eq(u[0], 1)))
    assert system(lambda x, u: [0], [1], [1], chooser, specification=specification).verify()


@pytest.mark.parametrize("noise", [None, op.Box([-0.01], [0.01])])
def test_a_plot_of_the_control_shows_its_limit_for_as_long_as_it_holds(noise, tmp_path):
    both = op.Always(op.Inequality(lambda x, u: u[0] <= 9 + x[0]))
    report = growing(op.Never(~at_most(4.6), steps=(1, 3)) & both, observation_noise=noise).verify()
    report.save(tmp_path / "report.npz")
    for result in (report, op.load(tmp_path / "report.npz")):
        ax = result.plot(ax=Figure().add_subplot(), kind="inputs")
        (patch,) = (patch for patch in ax.patches if patch.get_label() != "reachable set")
        box = patch.get_path().get_extents()
        assert patch.get_label() == "avoid" and [box.x0, box.x1, box.y0] == pytest.approx([0.1, 0.4, 4.6])
