"""The plain simulator and the library compute the same closed loops."""

import numpy as np
import pytest

from benchmarks import scaling, sharpness
from benchmarks.arch_comp import EULER_INSTANCES, load_euler
from benchmarks.harness import read_reference
from benchmarks.yardstick import PlainLoop, read_layers


def assert_same_runs(loop, system):
    starts, pushes = loop.sample(8, np.random.default_rng(0))
    runs = system.simulate(starts.T, None if pushes is None else pushes.transpose(1, 2, 0))
    np.testing.assert_allclose(loop.simulate(starts, pushes).transpose(1, 2, 0), runs.states, atol=1e-9)


@pytest.mark.parametrize("name", EULER_INSTANCES)
def test_with_the_shipped_controllers(name):
    assert_same_runs(PlainLoop.load(name), load_euler(name))


@pytest.mark.parametrize("name", EULER_INSTANCES)
def test_with_the_competitions_networks(name, data):
    assert_same_runs(PlainLoop.load(name, data / "arch-comp"), load_euler(name, data / "arch-comp"))


def test_a_network_that_is_no_chain_is_refused(data):
    with pytest.raises(ValueError, match="only chains"):
        read_layers(data / "exports" / "torch_batchnorm_leaky.onnx")


@pytest.mark.parametrize("name", ["acc", "unicycle", "attitude"])
def test_a_widened_network_is_the_same_function(name):
    loop = PlainLoop.load(name)
    wide = scaling.widened(loop, 3)
    assert len(wide.layers[0][1]) == 3 * len(loop.layers[0][1])
    assert_same_runs(loop, scaling.build(wide))


def test_copies_run_side_by_side():
    loop = PlainLoop.load("acc")
    starts, _ = loop.sample(3, np.random.default_rng(0))
    together = scaling.build(loop, copies=3).simulate(starts.T.ravel()).states
    np.testing.assert_allclose(together, np.vstack(loop.simulate(starts).T), atol=1e-9)


@pytest.mark.parametrize("name", ["pendulum", "acc"])
def test_the_search_for_extremes_does_as_well_as_the_reference(name, data):
    lower, upper = sharpness.extremes(PlainLoop.load(name, data / "arch-comp"))
    hull = np.array(read_reference(data / "reference", "euler", name))[:, :, -1]
    beyond = np.array([hull[0] - lower, upper - hull[1]]) / (upper - lower)
    assert np.all((beyond > -1e-6) & (beyond < 0.01))
