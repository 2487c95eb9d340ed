"""Every operator computes what ONNX Runtime computes, and survives being written and read again."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from onnx import TensorProto, numpy_helper

from overtpoly import Controller
from overtpoly._controller.onnx.interpreter import OPERATORS, operator_name
from overtpoly._errors import UnsupportedError
from overtpoly._graph.intervals import bound_outputs
from tests.controller.models import assert_close, model, node, points, runtime, save, weights

W, B, V = weights(4, 3), weights(3), weights(4)
ML = {"domain": "ai.onnx.ml"}
STATISTICS = {"s": V, "b": V[::-1], "m": V + 1, "v": V**2}
HALF = numpy_helper.from_array(np.array([0.5], dtype=np.float32))
POSITIVE = [node("Abs", "x", "a"), node("Add", "a one", "p")]


def recurrent(name, gates, **options):
    """Three steps on two inputs, from a memory of two that is cut from them. Every output is returned."""
    count, memory = 1 + (options.get("direction") == "bidirectional"), ["h", "c"][: 1 + (name == "LSTM")]
    nodes = [node("Gather", f"x i{each}", each) for each in memory]
    ends = " ".join(f"last_{each}" for each in memory)
    nodes += [node(name, f"x W R B - {' '.join(memory)}", f"all {ends}", hidden_size=2, **options)]
    nodes += [node("Reshape", "all s", "steps"), node("Concat", f"steps {ends}", axis=0)]
    matrices = {"W": weights(count, 2 * gates, 2), "R": -weights(count, 2, 2 * gates).mT}
    places = {"ih": [0, 1][:count], "ic": [2, 0][:count], "s": [-1, 1, 2]}
    return model(nodes, shape=(3, 1, 2), B=weights(count, 4 * gates), **matrices, **places)


# fmt: off
ERF = [node("Div", "x root", "d"), node("Erf", "d", "e"), node("Add", "e one", "g")]
TANH = [node("Mul", "c p", "q"), node("Add", "x q", "s"), node("Mul", "k s", "d"), node("Tanh", "d", "e"),
        node("Add", "one e", "g")]
SPELLED_OUT = {
    "gelu, halved last": [*ERF, node("Mul", "x g", "m"), node("Mul", "m half")],
    "gelu, gate halved": [*ERF, node("Mul", "half g", "m"), node("Mul", "x m")],
    "gelu, signal halved": [*ERF, node("Mul", "x half", "m"), node("Mul", "g m")],
    "gelu_tanh, by Pow": [node("Pow", "x three", "p"), *TANH, node("Mul", "x g")],
    "gelu_tanh, by Mul": [node("Mul", "x x", "r"), node("Mul", "x r", "p"), *TANH, node("Mul", "x g")],
    "mish, spelled out": [node("Softplus", "x", "s"), node("Tanh", "s", "g"), node("Mul", "x g")],
    "softsign, spelled out": [node("Abs", "x", "a"), node("Add", "a one", "d"), node("Div", "x d")],
    "leaky_relu, by Where": [node("Less", "x zero", "t"), node("Mul", "x c", "m"), node("Where", "t m x")],
    "relu, by Where": [node("Greater", "x zero", "t"), node("Where", "t x zero")],
    "product, wider": [node("Abs", "x", "a"), node("Add", "a half", "d"), node("Div", "x d")],
    "product, of a square": [node("Mul", "x x", "p"), *TANH, node("Mul", "x g")],
    "product, shifted": [*ERF, node("Add", "x half", "m"), node("Mul", "m g")],
    "product, no one": [*ERF[:2], node("Mul", "x e")],
    "product, of another": [*ERF, node("Relu", "x", "m"), node("Mul", "m g")],
}
CASES = {
    **{name: model([node(name, "x")]) for name in (
        "Abs", "Atan", "Cos", "Elu", "Exp", "HardSigmoid", "Identity", "LeakyRelu", "Neg", "Relu", "Selu",
        "Sigmoid", "Sin", "Softplus", "Tanh", "Dropout", "Clip", "Transpose", "ReduceSum", "ReduceMean",
        "ReduceMax", "ReduceMin", "ReduceLogSumExp", "Softmax", "LogSoftmax", "Sinh", "Cosh", "Asinh",
        "Erf", "Softsign", "HardSwish", "Mish", "Celu")},
    "Celu alpha": model([node("Celu", "x", alpha=0.3)]),
    **{f"Gelu {form}": model([node("Gelu", "x", approximate=form)], opset=20) for form in ("none", "tanh")},
    **{name: model(nodes, zero=0.0, one=1.0, half=0.5, root=2**0.5, three=3.0, c=0.044715, k=0.7978846)
       for name, nodes in SPELLED_OUT.items()},
    **{f"Einsum {equation}": model([node("Einsum", operands, equation=equation)], shape=(1, 3, 3), W=W, B=B)
       for equation, operands in (
           ("bij,kj->bki", "x W"), ("kj, ...ij", "W x"), ("bii->bi", "x"), ("...ij->...", "x"),
           ("bij,bjk->bik", "x x"), ("i,bij,kj->k", "B x W"), ("bij,j->bji", "x B"), ("bij,k->bik", "x B"))},
    **{f"{name} {options}": recurrent(name, gates, **options)
       for name, gates in (("RNN", 1), ("GRU", 3), ("LSTM", 4))
       for options in ({}, {"direction": "reverse"}, {"direction": "bidirectional"})},
    "GRU reset after": recurrent("GRU", 3, linear_before_reset=1, activations=["Sigmoid", "Relu"]),
    "GRU clip": recurrent("GRU", 3, clip=0.5),
    "LSTM from rest": model([node("LSTM", "x W R", "- y", hidden_size=2)], shape=(2, 1, 3),
                            W=weights(1, 8, 3), R=weights(1, 8, 2)),
    **{name: model([node(name, "x")], shape=(1, 2, 3)) for name in (
        "GlobalAveragePool", "GlobalMaxPool", "ReduceL1", "ReduceL2", "ReduceProd", "ReduceSumSquare")},
    **{f"{name} {options}": model([node(name, "x", kernel_shape=[2, 3], pads=[1, 0, 0, 1], **options)],
                                  shape=(1, 2, 3, 4))
       for name, options in (("MaxPool", {"strides": [2, 1]}), ("AveragePool", {"strides": [1, 2]}),
                             ("AveragePool", {"count_include_pad": 1}))},
    **{f"CumSum {k}": model([node("CumSum", "x a", exclusive=k % 2, reverse=k // 2)], shape=(3, 2), a=0)
       for k in range(4)},
    "InstanceNormalization": model([node("InstanceNormalization", "x B B")], shape=(1, 3, 4), B=B),
    "RMSNormalization": model([node("RMSNormalization", "x V", epsilon=0.1)], opset=23, V=V),
    "two inputs": model([node("Sub", "h x")], inputs="x h"),
    **{name: model([node("Sigmoid", "x", "s"), node(name, "s")])
       for name in ("Tan", "Asin", "Acos", "Atanh")},
    "Acosh": model([*POSITIVE, node("Acosh", "p")], one=1.0),
    **{f"Softmax opset {v}": model([node("Softmax", "x", axis=1)], shape=(1, 3, 2), opset=v)
       for v in (11, 13)},
    "ReduceMax axis": model([node("ReduceMax", "x a", keepdims=0)], shape=(5, 3), a=[0]),
    "GatherElements": model([node("GatherElements", "x i", axis=1)], i=[[3, -4]]),
    "GatherND": model([node("GatherND", "x i")], i=[[0, 2], [0, -1]]),
    **{name: model([*POSITIVE, node(name, "p")], one=1.0) for name in ("Log", "Sqrt", "Reciprocal")},
    **{f"{name} {order}": model([node("Tanh", "x", "t"), node(name, order)], c=V)
       for name in ("Add", "Sub", "Mul", "Min", "Max", "Sum") for order in ("x c", "c x", "x t", "x x")},
    **{f"Div {order}": model([*POSITIVE, node("Div", order)], one=1.0, c=V)
       for order in ("x c", "c p", "x p")},
    **{f"Pow {p}": model([*POSITIVE, node("Pow", "p e")], one=1.0, e=p) for p in (0.0, 1.0, 3.0, -1.5, 2)},
    **{f"LeakyRelu {a}": model([node("LeakyRelu", "x", alpha=a)]) for a in (0.0, 1.0, 0.3, -0.5, 2.0)},
    "Elu alpha": model([node("Elu", "x", alpha=0.3)]),
    "Selu attributes": model([node("Selu", "x", alpha=2.0, gamma=3.0)]),
    "HardSigmoid attributes": model([node("HardSigmoid", "x", alpha=0.7, beta=0.1)]),
    "Swish": model([node("Swish", "x", alpha=1.5)], opset=24),
    "PRelu shared": model([node("PRelu", "x a")], a=[0.25]),
    "PRelu each": model([node("PRelu", "x a")], a=V),
    "PRelu channels": model([node("PRelu", "x a")], shape=(1, 2, 2), a=[[0.1], [0.7]]),
    "Max of three": model([node("Neg", "x", "n"), node("Max", "c x n")], c=V),
    "Max with infinity": model([node("Max", "x c")], c=[-np.inf, 0.0, 1.0, 1.0]),
    "Clip attributes": model([node("Clip", "x", min=-0.5, max=1.0)], opset=9),
    "Clip one attribute": model([node("Clip", "x", max=0.3)], opset=10),
    "Clip at the largest float": model([node("Clip", "x", min=-0.5, max=3.4028234e38)], opset=9),
    "Clip operands": model([node("Clip", "x a b")], a=-1.0, b=0.3),
    "Clip above only": model([node("Clip", "x - b")], b=0.3),
    "Clip crossed": model([node("Clip", "x a b")], a=1.0, b=0.3),
    "Clip by a variable": model([node("ReduceMean", "x", "m", keepdims=0), node("Clip", "x a m")], a=-1.0),
    "Gemm": model([node("Gemm", "x W B")], W=W, B=B),
    "Gemm no bias": model([node("Gemm", "x W", transB=1)], W=W.T),
    "Gemm scalar bias": model([node("Gemm", "x W B", alpha=0.3, beta=-2.0)], W=W, B=1.5),
    "Gemm transA": model([node("Gemm", "x W B", transA=1)], shape=(4, 1), W=W, B=B),
    "Gemm weights first": model(
        [node("Gemm", "W x B", transA=1, transB=1, alpha=2.5)], W=W, B=B[:, None]),
    "Gemm variable bias": model([node("Gemm", "x W x", beta=0.5)], W=weights(4, 4)),
    "Gemm of variables": model([node("Gemm", "x x", transB=1, alpha=0.5)]),
    "MatMul": model([node("MatMul", "x W")], W=W),
    "MatMul column": model([node("MatMul", "W x")], shape=(4, 1), W=W.T),
    "MatMul columns": model([node("MatMul", "W x")], shape=(4, "batch"), W=W.T),
    "MatMul vector right": model([node("MatMul", "W x")], shape=(4,), W=W.T),
    "MatMul vector left": model([node("MatMul", "x W")], shape=(4,), W=W),
    "MatMul dot": model([node("MatMul", "x V")], shape=(4,), V=V),
    "MatMul ensemble": model([node("MatMul", "x W")], shape=(1, 2, 4), W=weights(3, 4, 2)),
    "MatMul ensemble left": model([node("MatMul", "W x")], shape=(1, 4, 2), W=weights(3, 2, 4)),
    "MatMul repeated entries": model(
        [node("Concat", "x x", "d", axis=1), node("MatMul", "d W")], W=weights(8, 2)),
    "MatMul outer": model([node("Transpose", "x", "t"), node("MatMul", "t x")]),
    "Conv as dense": model([node("Conv", "x K B")], shape=(1, 1, 1, 4), K=weights(3, 1, 1, 4), B=B),
    "Conv pointwise": model([node("Conv", "x K")], shape=(1, 4, 1, 1), K=weights(3, 4, 1, 1)),
    **{f"Conv {mode}": model([node("Conv", "x K", auto_pad=mode, strides=[2, 1])], shape=(1, 2, 5, 4),
                             K=weights(3, 2, 2, 2)) for mode in ("VALID", "SAME_UPPER", "SAME_LOWER")},
    "BatchNormalization": model([node("BatchNormalization", "x s b m v", epsilon=0.1)], **STATISTICS),
    "BatchNormalization channels": model(
        [node("BatchNormalization", "x s b m v", momentum=0.5)], shape=(1, 4, 4), opset=9, **STATISTICS),
    "LayerNormalization": model([node("LayerNormalization", "x s b", epsilon=0.1)], s=V, b=V[::-1]),
    "LayerNormalization axis": model(
        [node("LayerNormalization", "x s", axis=1)], shape=(1, 4, 3), s=W),
    "Scaler": model([node("Scaler", "x", offset=V.tolist(), scale=[1.0, 2.0, 3.0, 4.0], **ML)]),
    "LinearRegressor": model([node(
        "LinearRegressor", "x", coefficients=W.ravel().tolist(), intercepts=B.tolist(), targets=3, **ML)]),
    "ArrayFeatureExtractor": model([node("ArrayFeatureExtractor", "x i", **ML)], i=[3, 0]),
    "Concat with a constant": model([node("Concat", "c x", axis=-1)], c=[[1.0, 2.0]]),
    "Slice attributes": model([node("Slice", "x", starts=[1], ends=[-1], axes=[1])], opset=9),
    "Slice steps": model([node("Slice", "x s e a k")], s=[0], e=[2**63 - 1], a=[-1], k=[2]),
    "Slice backwards": model([node("Slice", "x s e a k")], s=[-1], e=[-(2**63)], a=[1], k=[-1]),
    "Slice back from before": model([node("Slice", "x s e a k")], s=[-9], e=[-9], a=[1], k=[-1]),
    "Split attribute": model([node("Split", "x", "a y", axis=1, split=[1, 3])], opset=11),
    "Split operand": model([node("Split", "x s", "y a", axis=-1)], s=[3, 1]),
    "Split evenly": model([node("Split", "x", "a b", axis=1), node("Sub", "b a")], opset=13),
    "Split unevenly": model([node("Split", "x", "a b y", axis=1, num_outputs=3)], shape=(1, 8)),
    "Gather": model([node("Gather", "x i", axis=1)], i=[[3, -4], [1, 1]]),
    "Gather scalar": model([node("Gather", "x i", "g", axis=1), node("Mul", "g x")], i=2),
    "ScatterND": model([node("ScatterND", "x i u")], i=[[0, 2], [0, -4]], u=[5.0, 6.0]),
    "ScatterElements": model([node("ScatterElements", "x i u", axis=-1)], i=[[2, -4]], u=[[5.0, 6.0]]),
    "Pad attributes": model([node("Pad", "x", pads=[0, 1, 1, 2], value=0.5)], opset=9),
    "Pad operands": model([node("Pad", "x p - a")], p=[2, 1], a=[-1]),
    "Reshape": model([node("Reshape", "x s", "r"), node("Transpose", "r", perm=[0, 2, 1])], s=[0, 2, -1]),
    "Flatten": model([node("Flatten", "x", "f", axis=-1), node("MatMul", "f W")], shape=(1, 2, 4), W=W),
    "Squeeze attribute": model(
        [node("Squeeze", "x", "s", axes=[2]), node("Gemm", "s W")], shape=(1, 4, 1), opset=11, W=W),
    "Squeeze all": model([node("Squeeze", "x", "s"), node("MatMul", "W s")], W=W.T),
    "Unsqueeze": model([node("Unsqueeze", "x a", "u"), node("Add", "u x")], a=[-1]),
    "Expand": model([node("Expand", "x s")], s=[3, 1]),
    "Tile": model([node("Tile", "x r")], r=[2, 2]),
    "Where": model([node("Where", "k x c")], k=[True, False, False, True], c=V),
    "ReduceSum axes": model([node("ReduceSum", "x a", "r", keepdims=0), node("MatMul", "r W")],
                            shape=(1, 4, 3), a=[-1], W=W),
    "ReduceSum nothing": model([node("ReduceSum", "x", noop_with_empty_axes=1)]),
    "ReduceMean attribute": model([node("ReduceMean", "x", axes=[1])], shape=(1, 4, 3), opset=13),
    "Cast": model([node("Cast", "x", "d", to=TensorProto.DOUBLE), node("Cast", "d", to=TensorProto.FLOAT)]),
    "Cast rounds a constant": model([
        node("Cast", "c", "i", to=TensorProto.INT32), node("CastLike", "i x", "k"), node("Mul", "x k")],
        c=[2.7, -2.7, 1.2, 9.9]),
    "Dropout operands": model([node("Dropout", "x r t", "y mask")], r=0.5, t=False),
    "shape arithmetic": model([
        node("Shape", "x", "n", start=1), node("Constant", "", "two", value_ints=[2]),
        node("Div", "n two", "half"), node("Concat", "half two", "s", axis=0), node("Reshape", "x s", "r"),
        node("ConstantOfShape", "s", "c", value=HALF), node("MatMul", "c r")]),
    "integer arithmetic": model([
        node("Size", "x", "n"), node("Range", "start n step", "r"), node("Div", "r k", "q"),
        node("Mod", "r k", "m"), node("Add", "q m", "i"), node("Gather", "x i", axis=1)],
        start=-5, step=2, k=2),
    "integers stay whole": model([
        node("Cast", "c", "i", to=TensorProto.INT32), node("Relu", "i", "r"),
        node("Cast", "r", "n", to=TensorProto.INT64), node("Div", "n d", "q"),
        node("CastLike", "q x", "k"), node("Mul", "x k")], c=7, d=2),
    "logic on constants": model([
        *(node(name, "c d", name) for name in ("Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual")),
        node("And", "GreaterOrEqual LessOrEqual", "a"), node("Or", "Greater Less", "o"),
        node("Not", "o", "n"),
        node("Floor", "c", "f"), node("Ceil", "c", "g"), node("Where", "a x f", "p"),
        node("Where", "n p g", "q"), node("Where", "Equal q f", "r"), node("Where", "Less x r")],
        c=[0.5, 1.5, 2.5, -3.5], d=[0.5, 2.0, 1.0, -3.5]),
    "folded weights": model([
        node("Transpose", "W", "t"), node("Exp", "t", "e"), node("MatMul", "W e", "m"),
        node("Max", "m floor", "k"), node("Sqrt", "k", "s"), node("MatMul", "x s")], W=W, floor=0.1),
    "interleaved skip": model([
        node("MatMul", "x W", "a"), node("MatMul", "x S", "b"), node("Add", "a B", "c"),
        node("Relu", "c", "r"), node("Add", "B b", "d"), node("Add", "r d")], W=W, S=W[::-1], B=B),
    "out of order": model([node("Relu", "h"), node("Gemm", "x W B", "h")], W=W, B=B),
}

REAL = node("Cast", "r", to=TensorProto.FLOAT)
BEST = node("ArgMax", "x", "i", axis=1, keepdims=0)
WHOLE = node("Cast", "x", "n", to=TensorProto.INT64)
TRUTHS = [node("Greater", "x zero", "a"), node("Neg", "x", "m"), node("LessOrEqual", "c m", "b")]
STEPS = np.array([-1.0, 0.0, 0.5, 1.5])
JUMPS = {
    **{name: model([node(name, "x")]) for name in ("Floor", "Ceil", "Round", "Sign")},
    **{f"{name} {order}": model([node("Abs", "x", "t"), node(name, order, "r"), REAL], c=STEPS, h=0.5)
       for name in ("Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual")
       for order in ("x c", "h x", "x t")},
    **{name: model([*TRUTHS, node(name, "a b", "r"), REAL], zero=0.0, c=STEPS)
       for name in ("And", "Or", "Xor")},
    **{f"{name} last {last}": model([node(name, "x", "r", axis=-2, select_last_index=last), REAL],
                                    shape=(3, 2)) for name in ("ArgMax", "ArgMin") for last in (0, 1)},
    **{f"Mod {fmod}": model([WHOLE, node("Mod", "n c", "r", fmod=fmod), REAL], c=[3, -3, 2, -2])
       for fmod in (0, 1)},
    "Mod of reals": model([node("Mod", "x c", fmod=1)], c=1.5),
    "Div of integers": model([WHOLE, node("Div", "n c", "r"), REAL], c=[3, -3, 2, -2]),
    "Not": model([node("Cast", "x", "b", to=TensorProto.BOOL), node("Not", "b", "r"), REAL]),
    "below infinity": model([node("Less", "x c", "r"), REAL], c=np.inf),
    "Where": model([node("Greater", "x c", "a"), node("Log", "x", "l"), node("Where", "a l x")], c=0.0),
    "Where, mirrored": model([node("Less", "x c", "t"), node("Where", "t x c")], c=0.0),
    **{f"TopK {largest}": model([node("TopK", "x k", "v i", largest=largest), node("Div", "i d", "r"),
                                 node("Cast", "r", "h", to=TensorProto.FLOAT), node("Add", "v h")],
                                k=[1], d=2)
       for largest in (0, 1)},
    "Gather an action": model([BEST, node("Gather", "W i")], W=W),
    "Gather a signal": model([BEST, node("Gather", "x i", axis=1)]),
    "Gather from the end": model([WHOLE, node("Gather", "T n", axis=1)], shape=(1, 2), T=weights(2, 4, 2)),
    "GatherElements": model([WHOLE, node("GatherElements", "T n")], T=weights(4, 5)),
    "GatherND": model([WHOLE, node("GatherND", "T n")], shape=(1, 2), T=weights(5, 4, 2)),
    "OneHot": model([BEST, node("OneHot", "i d v", axis=0)], d=4, v=[-1.0, 2.0]),
    "OneHot from the end": model([WHOLE, node("OneHot", "n d v")], d=3, v=[0.0, 1.0]),
    "normalised logits": model([
        node("ReduceLogSumExp", "x a", "l"), node("Sub", "x l", "d"), node("Softmax", "d", "p"),
        node("ArgMax", "p", "r", axis=1), REAL], a=[1]),
}
# fmt: on


@pytest.mark.parametrize("name", CASES)
def test_operator_agrees_with_the_runtime_and_round_trips(name, tmp_path):
    path = save(CASES[name], tmp_path)
    controller = Controller.from_onnx(path)
    x = points(controller.ninputs)
    assert_close(controller(x), runtime(path, x))
    # An offset that float32 cannot hold makes the second file float64.
    for version in (controller, controller.with_scaling(input_offset=0.1)):
        version.to_onnx(tmp_path / "copy.onnx")
        assert Controller.from_onnx(tmp_path / "copy.onnx").fingerprint == version.fingerprint
        assert_close(version(x), runtime(tmp_path / "copy.onnx", x))


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_agrees_with_the_runtime_at_ties_too(name, tmp_path):
    path = save(JUMPS[name], tmp_path)
    controller = Controller.from_onnx(path)
    x = np.clip(np.round(2 * points(controller.ninputs)) / 2, -3.5, 3.5)
    expected = runtime(path, x)
    assert_close(controller(x), expected)
    for bound in bound_outputs(controller._graph, x.T, x.T):
        assert_close(bound.T, expected)
    for scale in (1, 0.1):
        controller.with_scaling(output_scale=scale).to_onnx(tmp_path / "copy.onnx")
        assert_close(Controller.from_onnx(tmp_path / "copy.onnx")(x), scale * expected)
        assert_close(runtime(tmp_path / "copy.onnx", x), scale * expected)


@pytest.mark.parametrize("name", SPELLED_OUT)
def test_an_activation_that_is_spelled_out_is_one_function(name, tmp_path):
    assert name.partition(",")[0] in re.findall(
        r"\w+", repr(Controller.from_onnx(save(CASES[name], tmp_path)))
    )


def test_a_batch_first_layer_is_the_transpose_of_the_other(tmp_path):
    found = []
    for layout, nodes in enumerate(
        [[node("Identity", "x", "t")], [node("Transpose", "x", "t", perm=[1, 0, 2])]]
    ):
        nodes += [node("GRU", "t W R", "all last", layout=layout, direction="bidirectional")]
        nodes += [node("Transpose", "all", perm=[[2, 0, 1, 3], [0, 1, 2, 3]][layout])]
        nodes += [node("Transpose", "last", "z", perm=[[1, 0, 2], [0, 1, 2]][layout])]
        proto = model(nodes, shape=(3, 2, 2), outputs="y z", W=weights(2, 3, 2), R=weights(2, 3, 1))
        for result in proto.graph.output:
            result.type.tensor_type.shape.dim.add(dim_value=2)
        found.append(Controller.from_onnx(save(proto, tmp_path), output=["z", 0])(points(12)))
    assert_close(*found, 1e-15)


def test_an_argmax_sees_through_normalised_logits(tmp_path):
    controller = Controller.from_onnx(save(JUMPS["normalised logits"], tmp_path))
    assert repr(controller) == "<Controller: 4 -> argmax -> 1>"


def test_every_operator_has_a_case():
    cases = [*CASES.values(), *JUMPS.values()]
    assert {operator_name(each) for case in cases for each in case.graph.node} == set(OPERATORS)


@settings(max_examples=60)
@given(data=st.data(), rank=st.integers(1, 2), groups=st.integers(1, 2))
def test_any_convolution_agrees_with_the_runtime(data, rank, groups, tmp_path_factory):
    def draw(least, most, count=rank):
        return data.draw(st.lists(st.integers(least, most), min_size=count, max_size=count))

    sizes, window, dilations, pads = draw(2, 6), draw(1, 3), draw(1, 2), draw(0, 2, 2 * rank)
    assume(all(dilations[k] * (window[k] - 1) < sizes[k] + pads[k] + pads[rank + k] for k in range(rank)))
    layer = node("Conv", "x K B", strides=draw(1, 3), dilations=dilations, pads=pads, group=groups)
    proto = model([layer], shape=(1, 4, *sizes), K=weights(6, 4 // groups, *window), B=weights(6))
    path = save(proto, tmp_path_factory.getbasetemp())
    controller = Controller.from_onnx(path)
    x = points(controller.ninputs, 3)
    assert_close(controller(x), runtime(path, x))


@pytest.mark.parametrize("mode", ["SAME_UPPER", "SAME_LOWER"])
def test_a_stride_past_the_kernel_is_right_or_refused(mode, tmp_path):
    refused = 0
    for size, width in itertools.product(range(4, 9), (1, 2)):
        layer = node("Conv", "x K", auto_pad=mode, strides=[4])
        path = save(model([layer], shape=(1, 1, size), K=weights(1, 1, width)), tmp_path)
        try:
            assert_close(Controller.from_onnx(path)(points(size, 2)), runtime(path, points(size, 2)))
        except UnsupportedError:
            refused += 1
    assert refused == {"SAME_UPPER": 5, "SAME_LOWER": 2}[mode]


def test_old_broadcasting_aligns_at_the_axis(tmp_path):
    proto = model([node("Sub", "x c", broadcast=1, axis=1)], shape=(1, 2, 2), opset=6, c=[10.0, 20.0])
    assert Controller.from_onnx(save(proto, tmp_path))([1, 2, 3, 4]).tolist() == [-9, -8, -17, -16]


def test_old_gemm_flattens_an_image_input(tmp_path):
    layer = node("Gemm", "x W B", broadcast=1, transB=1)
    proto = model([layer], shape=(1, 1, 1, 4), opset=6, dtype=float, W=W.T, B=B)
    assert_close(Controller.from_onnx(save(proto, tmp_path))(V), V @ W + B, 1e-15)


@pytest.mark.parametrize(("shape", "flip"), [((4,), 0), ((4,), 1), ((1, 2, 4), 0), ((1, 4, 2), 1)])
def test_new_gemm_keeps_the_leading_axes(shape, flip, tmp_path):
    nodes = [node("Gemm", "x W B", "g", transA=flip), node("Concat", "g g", axis=min(len(shape) - 1, 1))]
    controller = Controller.from_onnx(save(model(nodes, shape=shape, opset=29, W=W, B=B), tmp_path))
    x = points(controller.ninputs, 1).reshape(shape)
    expected = (x.mT if flip and x.ndim > 1 else x) @ W + B
    assert_close(controller(x.ravel()), np.tile(expected.ravel(), 2))


def test_default_attributes_are_float32(tmp_path):
    controller = Controller.from_onnx(save(model([node("LeakyRelu", "x")], shape=(1,)), tmp_path))
    assert controller([-1.0])[0] == -float(np.float32(0.01))


@pytest.mark.parametrize(
    ("name", "count"),
    [("Gemm scalar bias", 1), ("Conv as dense", 1), ("Cast", 0), ("Clip", 0), ("interleaved skip", 4)],
)
def test_the_graph_has_no_needless_node(name, count, tmp_path):
    assert len(Controller.from_onnx(save(CASES[name], tmp_path))._graph.nodes) == count


def test_a_large_mean_does_not_cancel_against_the_bias(tmp_path):
    statistics = {"s": [1.0], "b": [1e-3], "m": [1e15], "v": [9.0]}
    proto = model([node("BatchNormalization", "x s b m v")], shape=(1, 1), dtype=float, **statistics)
    assert Controller.from_onnx(save(proto, tmp_path))([1e15])[0] == 1e-3


def test_the_manual_lists_every_operator():
    manual = (Path(__file__).parents[2] / "docs" / "controllers.rst").read_text(encoding="utf-8")
    assert {name.split(".")[-1] for name in OPERATORS} <= set(re.findall(r"\w+", manual))


@pytest.mark.parametrize("operator", ["ReduceL2", "ReduceLogSumExp"])
def test_a_real_function_of_integers_is_refused(operator, tmp_path):
    nodes = [node("Cast", "x", "whole", to=7), node(operator, "whole")]
    with pytest.raises(UnsupportedError, match="Cast them to reals"):
        Controller.from_onnx(save(model(nodes), tmp_path))
