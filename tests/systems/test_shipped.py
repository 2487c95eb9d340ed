"""The shipped controllers, and those of the studies, do their jobs and are proved to."""

import numpy as np
import pytest

import overtpoly as op
from benchmarks import controllers
from benchmarks.arch_comp import EULER_INSTANCES, load_euler
from benchmarks.yardstick import PlainLoop, monte_carlo, read_layers
from models.networks import NETWORKS

each_network = pytest.mark.parametrize("network", NETWORKS, ids=lambda network: network.path.stem)
MARGINS = {"pendulum": 0.2, "acc": 20, "tora": 0.7, "unicycle": 0.05, "attitude": 0.1}


@each_network
def test_has_the_stated_architecture(network):
    *hidden, last = read_layers(network.path)
    assert [(len(bias), kind) for _, bias, kind in hidden] == [
        (n, network.activation) for n in network.hidden
    ]
    assert last[2] == "linear"


@each_network
def test_keeps_the_property_with_room_to_spare_and_settles(network, monkeypatch):
    monkeypatch.setattr(controllers, "RUNS", 20)
    controller = op.Controller.from_onnx(network.path)
    assert controllers.margin(network.task, controller) > MARGINS[network.task]
    assert controllers.margin(network.task, controller, stretch=3) > MARGINS[network.task] / 4
    assert controllers.settled_error(network.task, controller) < 0.1


def test_the_car_brakes_when_holding_its_speed_would_close_the_gap():
    runs = controllers.runs("acc", op.systems.AdaptiveCruise().controller, steps=100, stretch=1)
    coasting = controllers.runs("acc", lambda x: np.zeros((len(x), 1)), steps=100, stretch=1)
    assert controllers.MARGINS["acc"](runs) > 10
    assert controllers.MARGINS["acc"](coasting) < 0


@each_network
def test_is_verified(network):
    system = EULER_INSTANCES[network.task].system(op.Controller.from_onnx(network.path))
    assert system.verify().verdict == "verified"


def test_the_unicycle_is_verified_by_the_papers_hybrid_strategy():
    assert op.systems.Unicycle().verify(op.HybridSymbolic(window=10)).verdict == "verified"


@pytest.mark.parametrize("name", EULER_INSTANCES)
def test_the_default_tube_holds_independent_runs_closely(name):
    _, (lower, upper) = monte_carlo(PlainLoop.load(name), runs=500)
    tube = load_euler(name).reach()
    assert np.all(tube.lower <= lower + 1e-9)
    assert np.all(upper - 1e-9 <= tube.upper)
    assert np.all(tube.upper - tube.lower <= 1.25 * (upper - lower) + 1e-9)
