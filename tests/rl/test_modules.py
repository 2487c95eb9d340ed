"""from_torch is the module in evaluation mode. These need the extra ``rl``."""

import numpy as np
import pytest

import overtpoly as op

torch = pytest.importorskip("torch")
pytest.importorskip("onnxscript")
nn = torch.nn

POINTS = np.random.default_rng(0).normal(size=(100, 3))


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Memory(nn.Module):
    def __init__(self):
        super().__init__()
        self.seen, self.kept = nn.Linear(1, 2), nn.Linear(2, 2)

    def forward(self, x, memory):
        memory = torch.tanh(self.seen(x) + self.kept(memory))
        return memory.sum(dim=1), memory


def test_a_module_in_training_is_read_as_it_evaluates_and_is_left_in_training():
    torch.manual_seed(0)
    layers = nn.Linear(3, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.5), nn.LayerNorm(8), nn.Linear(8, 2)
    module = nn.Sequential(*layers)
    module(torch.randn(50, 3))
    controller = op.Controller.from_torch(module, [[0, 0, 0]])
    assert all(layer.training for layer in module.modules())
    expected = module.eval().double()(torch.tensor(POINTS)).detach()
    np.testing.assert_allclose(controller(POINTS), expected, atol=1e-9)


def test_several_inputs_and_outputs_are_joined_in_order():
    module, points = Memory().double(), torch.tensor(POINTS)
    controller = op.Controller.from_torch(module, (torch.zeros(1, 1), torch.zeros(1, 2)))
    expected = torch.column_stack(module(points[:, :1], points[:, 1:])).detach()
    np.testing.assert_allclose(controller(POINTS), expected, atol=1e-12)


def test_a_small_constant_is_not_optimised_away():
    controller = op.Controller.from_torch(Function(lambda x: x + 2.0**-30), torch.zeros(1))
    assert controller([0.0]) == 2.0**-30


@pytest.mark.parametrize(
    ("module", "example", "message"),
    [
        (Function(lambda x: x if x.sum() < 50 else -x), [0.0], "torch.where in place of an `if`"),
        (Function(lambda x: x + np.random.default_rng().normal()), [0.0], "no randomness"),
        (Function(lambda x: torch.fft.fft(x).real), [0.0, 1.0], "^Function: .*not supported"),
        (Function(lambda x: {"action": x}), [0.0], "must return a tensor"),
        (nn.Linear(3, 1), torch.zeros(1, 2), r"fails on an example_input of shape \(1, 2\)"),
        (nn.Linear(3, 1), None, "example_input"),
        (nn.Linear(3, 1).state_dict(), [0.0] * 3, "takes a torch.nn.Module"),
    ],
)
def test_what_would_be_misread_is_refused(module, example, message):
    with pytest.raises(op.OvertPolyError, match=message):
        op.Controller.from_torch(module, example)
