"""The controller's own interface."""

import pickle
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from scipy.special import expit

from overtpoly import Controller, OvertPolyError
from tests.controller.models import assert_close, points, runtime, weights

WEIGHTS = [weights(5, 3), weights(4, 5), weights(2, 4)]
BIASES = [weights(5), weights(4), weights(2)]
X = points(3)
ACTIVATIONS = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "sigmoid": expit,
    "leaky_relu": lambda x: np.maximum(x, 0.01 * x),
    "elu": lambda x: np.where(x > 0, x, np.exp(x) - 1),
    "softplus": lambda x: np.log(1 + np.exp(x)),
    "linear": lambda x: x,
}
SCALING = {
    "input_scale": [2, 1, -0.1],
    "input_offset": 0.3,
    "input_limits": (-2, [1, np.inf, 1]),
    "output_scale": 0.7,
    "output_offset": [1, -1],
    "output_limits": ([-3, -np.inf], [2, 0.5]),
}


def forward(x, first="relu", second="relu"):
    for weight, bias, name in zip(WEIGHTS, BIASES, (first, second, "linear"), strict=True):
        x = ACTIVATIONS[name](x @ weight.T + bias)
    return x


@pytest.fixture
def controller():
    return Controller.from_weights(WEIGHTS, BIASES)


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_each_activation_is_evaluated_and_written(name, tmp_path):
    assert_close(Controller.from_weights(WEIGHTS, BIASES, name)(X), forward(X, name, name), 1e-14)
    mixed = Controller.from_weights(WEIGHTS, BIASES, ["tanh", name])
    assert_close(mixed(X), forward(X, "tanh", name), 1e-14)
    mixed.to_onnx(tmp_path / "net.onnx")
    onnx.checker.check_model(tmp_path / "net.onnx", full_check=True)
    assert Controller.from_onnx(tmp_path / "net.onnx") == mixed
    assert_close(runtime(tmp_path / "net.onnx", X), mixed(X), 1e-6)


def test_one_observation_or_many(controller):
    assert (controller.ninputs, controller.noutputs) == (3, 2)
    assert controller([1, 2, 3]).shape == (2,)
    assert controller(X.astype(np.float32)).dtype == np.float64
    assert controller(X[:1]).shape == (1, 2)
    assert controller(X[:0]).shape == (0, 2)


@pytest.mark.parametrize("x", [1.0, [1, 2], X.T, X[None], [1, 2, np.nan], "abc"])
def test_a_bad_observation_is_refused(controller, x):
    with pytest.raises(OvertPolyError, match="x"):
        controller(x)


def test_scaling_and_saturation(controller, tmp_path):
    inner = np.clip(X * [2, 1, -0.1] + 0.3, -2, [1, np.inf, 1])
    scaled = controller.with_scaling(**SCALING)
    assert_close(scaled(X), np.clip(0.7 * forward(inner) + [1, -1], [-3, -np.inf], [2, 0.5]), 1e-14)
    assert_close(controller(X), forward(X), 1e-14)
    controller.to_onnx(tmp_path / "net.onnx")
    assert Controller.from_onnx(tmp_path / "net.onnx", **SCALING) == scaled
    assert Controller.from_weights(WEIGHTS, BIASES, **SCALING) == scaled
    scaled.to_onnx(tmp_path / "net.onnx")
    assert Controller.from_onnx(tmp_path / "net.onnx") == scaled
    assert_close(runtime(tmp_path / "net.onnx", X), scaled(X), 1e-14)


def test_scaling_that_does_nothing_adds_nothing(controller):
    assert controller.with_scaling(input_scale=[1, 1, 1], output_limits=(-np.inf, np.inf)) == controller


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 4), (np.float64, 8)])
def test_the_file_is_float32_only_if_that_loses_nothing(dtype, size, tmp_path):
    wide = Controller.from_weights([weights(50, 50).astype(dtype)], [np.ones(50)])
    wide.to_onnx(tmp_path / "net.onnx")
    assert (tmp_path / "net.onnx").stat().st_size // 2550 == size
    assert Controller.from_onnx(tmp_path / "net.onnx") == wide


def test_repr_shows_the_layers(controller):
    assert repr(controller) == "<Controller: 3 -> 5 relu -> 4 relu -> 2>"
    scaled = controller.with_scaling(input_scale=2, output_limits=(-1, [1, 2]))
    assert repr(scaled) == "<Controller: 3 -> scale -> 5 relu -> 4 relu -> 2 clip>"


def test_the_fingerprint_survives_pickling_and_sees_one_ulp(controller):
    assert pickle.loads(pickle.dumps(controller.with_scaling(**SCALING))) == controller.with_scaling(
        **SCALING
    )
    others = [
        Controller.from_weights(WEIGHTS, [*BIASES[:2], np.nextafter(BIASES[2], 9)]),
        Controller.from_weights(WEIGHTS, BIASES, "tanh"),
        controller.with_scaling(output_limits=(-1, 1)),
        controller.with_scaling(output_limits=(-1, 2)),
    ]
    assert len({controller, *others}) == 5


def test_later_changes_to_the_arrays_do_not_reach_the_controller():
    weight = np.ones((1, 1))
    controller = Controller.from_weights([weight], [[0]])
    weight[0, 0] = 5
    assert controller([1])[0] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [], "biases": []}, "0 weight matrices"),
        ({"weights": None}, "weights must be a list"),
        ({"biases": BIASES[:2]}, "2 bias vectors"),
        ({"weights": [weight.T for weight in WEIGHTS]}, "transpose"),
        ({"weights": BIASES}, r"weights\[0\] has shape \(5,\)"),
        ({"weights": [WEIGHTS[0], weights(4, 6), WEIGHTS[2]]}, r"weights\[1\] takes 6"),
        ({"biases": [*BIASES[:2], [0, np.inf]]}, r"biases\[2\]\[1\] is inf"),
        ({"activation": "gaussian"}, "activation must be"),
        ({"activation": ["relu"]}, "2 hidden layers"),
        ({"output_scale": [1, 2, 3]}, "output_scale.*2 outputs"),
        ({"input_offset": np.nan}, "input_offset"),
        ({"output_limits": 1.0}, "pair"),
        ({"output_limits": (1, -1)}, "output 0 no value"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(OvertPolyError, match=message):
        Controller.from_weights(**{"weights": WEIGHTS, "biases": BIASES, **options})


def test_the_constructor_points_to_the_loaders():
    with pytest.raises(TypeError, match="from_onnx"):
        Controller("net.onnx")


def test_weights_may_be_tensors_with_gradients():
    class Parameter:
        """Behaves as PyTorch's does."""

        def __init__(self, values):
            self.detach = lambda: SimpleNamespace(cpu=lambda: np.array(values))

        def __array__(self, *arguments, **options):
            raise RuntimeError("it requires a gradient")

    assert Controller.from_weights([Parameter([[2.0]])], [Parameter([1.0])])([3.0]).tolist() == [7]
