"""Whatever loads can be analysed by every strategy, and the tube contains the runs."""

import numpy as np
import pytest

import overtpoly as op
from tests.controller.models import points, save
from tests.controller.test_onnx_operators import CASES

STRATEGIES = {
    "adaptive": lambda: op.Adaptive(max_cells=16),
    "concrete": op.Concrete,
    "symbolic": op.Symbolic,
    "hybrid": lambda: op.HybridSymbolic(window=2),
    "paper": lambda: op.Concrete(relaxation=False),
}


class Leaky(op.NeuralFeedbackSystem):
    """Two states, which the controller sees as a movement of size ``spread`` about one observation."""

    states = 2
    horizon = 2
    initial_set = op.Box([-1, -1], [1, 1])
    spread = 0.01

    def observation(self, x):
        centre = points(self.controller.ninputs, 1)[0]
        return [value + self.spread * x[k % 2] for k, value in enumerate(centre)]

    def update(self, x, u):
        return [x[1] / 2 + u[0] / 50, x[0] / 2 - sum(u) / 50]


def assert_contains_runs(controller, strategy, label, **options):
    system = Leaky(controller, inputs=controller.noutputs, **options)
    tube = system.reach(STRATEGIES[strategy]())
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (200, 2)).clip(-1, 1)
    states = system.simulate(starts).states
    low, high = states.min(axis=1), states.max(axis=1)
    assert np.all(tube.lower <= low) and np.all(high <= tube.upper), label
    assert np.all(tube.upper - tube.lower <= 3 * (high - low)), label


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_real_file_goes_through(strategy, real_files):
    for path in real_files:
        controller = (
            op.Controller.from_onnx(path, output=0)
            if path.suffix == ".onnx"
            else op.Controller.from_nnet(path)
        )
        assert_contains_runs(controller, strategy, path)


@pytest.mark.parametrize("strategy", ["adaptive", "symbolic", "paper"])
@pytest.mark.parametrize(
    "name",
    [
        *("Elu alpha", "LeakyRelu -0.5", "PRelu each", "Softplus", "Swish", "Div x p", "interleaved skip"),
        *(
            "Clip operands",
            "Clip at the largest float",
            "Max with infinity",
            "Max x t",
            "Concat with a constant",
        ),
    ],
)
def test_kinks_and_products_go_through(name, strategy, tmp_path):
    controller = op.Controller.from_onnx(save(CASES[name], tmp_path))
    assert_contains_runs(controller, strategy, name, spread=1.0)
