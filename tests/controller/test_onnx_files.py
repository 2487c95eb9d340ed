"""Whole ONNX files: inputs, outputs, types, side files, and what is refused."""

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import AttributeProto, TensorProto, helper

from overtpoly import Controller, OvertPolyError
from overtpoly._controller import limits
from overtpoly._controller.onnx import opsets
from tests.controller.models import assert_close, model, node, points, runtime, save, weights

W, B = weights(4, 3), weights(3)
LAYER = [node("MatMul", "x W", "h"), node("Add", "h B", "z"), node("Relu", "z")]
X = points(4)
EXPECTED = np.maximum(X @ W + B, 0)


def dense(nodes=LAYER, **options):
    return model(nodes, **{"W": W, "B": B, **options})


@pytest.mark.parametrize(
    "shape", [(1, 4), ("N", 4), (None, 4), (-1, 4), (4,), ("N", "T", 4), ("N", "F"), ("F",), None, (8, 4)]
)
def test_any_batch_axis_means_one_observation(shape, tmp_path):
    assert_close(Controller.from_onnx(save(dense(shape=shape), tmp_path))(X), EXPECTED)


@pytest.mark.parametrize("layer", [node("Gemm", "x T", transB=1), node("MatMul", "T x")])
def test_an_undeclared_size_comes_from_the_first_layer(layer, tmp_path):
    assert_close(Controller.from_onnx(save(model([layer], shape=None, T=W.T), tmp_path))(X), X @ W)


@pytest.mark.parametrize("element", ["FLOAT16", "BFLOAT16", "FLOAT", "DOUBLE"])
def test_weights_of_each_precision_are_read_exactly(element, tmp_path):
    dtype = helper.tensor_dtype_to_np_dtype(getattr(TensorProto, element))
    controller = Controller.from_onnx(save(model([node("MatMul", "x W")], dtype=dtype, W=W), tmp_path))
    assert np.array_equal(controller(np.eye(4)), W.astype(dtype).astype(float))


def test_weights_may_be_listed_as_inputs_and_unused_inputs_are_ignored(tmp_path):
    assert_close(Controller.from_onnx(save(dense(inputs="W spare x B"), tmp_path))(X), EXPECTED)


def test_an_output_is_chosen_by_name_or_index(tmp_path):
    path = save(dense([*LAYER, node("Hardmax", "z", "odds")], outputs="z odds y"), tmp_path)
    for output in ("y", 2, -1, np.int64(2)):
        assert_close(Controller.from_onnx(path, output=output)(X), EXPECTED)
    for output in (None, "action", 3):
        with pytest.raises(OvertPolyError, match=r"0: 'z'.*1: 'odds'.*2: 'y'"):
            Controller.from_onnx(path, output=output)
    with pytest.raises(OvertPolyError, match="Hardmax node 'odds'"):
        Controller.from_onnx(path, output="odds")
    assert_close(Controller.from_onnx(path, output=["y", 0])(X), runtime(path, X, output=[2, 0]))
    with pytest.raises(OvertPolyError, match="at least one output"):
        Controller.from_onnx(path, output=[])
    with pytest.raises(TypeError, match="name or an index"):
        Controller.from_onnx(path, output=True)


def test_only_the_shape_of_an_unsupported_node_may_be_used(tmp_path):
    nodes = [
        node("Shrink", "y", "e"),
        node("Neg", "e", "n"),
        node("Shape", "n", "s"),
        node("Expand", "y s", "u"),
    ]
    assert_close(Controller.from_onnx(save(dense(LAYER + nodes, outputs="u"), tmp_path))(X), EXPECTED)


@pytest.mark.parametrize("change", [{"threshold": 3.0}, {"compared": "x"}, {"linear": "s"}], ids=str)
def test_what_only_resembles_a_guarded_softplus_is_read_as_written(change, tmp_path):
    path = save(thresholded_softplus(**{"threshold": 20.0, **change}), tmp_path)
    assert_close(Controller.from_onnx(path)(10 * X), runtime(path, 10 * X))
    assert "with jumps" in repr(Controller.from_onnx(path))


def with_function(body):
    proto = dense([node("Layer", "x W B", domain="local")])
    proto.opset_import.append(helper.make_opsetid("local", 1))
    proto.functions.append(
        helper.make_function("local", "Layer", ["x", "W", "B"], ["y"], body, proto.opset_import)
    )
    return proto


def test_local_functions_are_expanded(tmp_path):
    assert_close(Controller.from_onnx(save(with_function(LAYER), tmp_path))(X), EXPECTED)


def function(name, body, inputs="a", opset=18, domain="local", **options):
    opsets = [helper.make_opsetid("", opset), helper.make_opsetid("local", 1)]
    return helper.make_function(domain, name, inputs.split(), ["b"], body, opsets, **options)


def calling(nodes, *functions, **constants):
    proto = model(nodes, **constants)
    proto.ir_version = 10
    proto.opset_import.append(helper.make_opsetid("local", 1))
    proto.functions.extend(functions)
    return proto


def call(name, inputs="x", outputs="y", **attributes):
    return node(name, inputs, outputs, domain="local", **attributes)


def having(proto, **attribute):
    proto.attribute.add(**attribute)
    return proto


def slope(name, source):
    return {"name": name, "ref_attr_name": source, "type": AttributeProto.FLOAT}


LEAK = [having(node("LeakyRelu", "a", "b"), **slope("alpha", "s"))]
LEAKY = function("F", LEAK, attribute_protos=[helper.make_attribute("s", 0.5)])
OUTER = function("G", [having(call("F", "a", "b"), **slope("s", "t"))], attributes=["t"])
TWO_STEPS = function("F", [node("Neg", "a", "t"), node("Exp", "t", "b")])
CLIP = function("F", [node("Clip", "a low", "b")], "a low")
CALLS = {
    "the function's default": calling([call("F")], LEAKY),
    "a given attribute": calling([call("F", s=0.25)], LEAKY),
    "the operator's default": calling([call("F")], function("F", LEAK, attributes=["s"])),
    "an inner default": calling([call("G")], LEAKY, OUTER),
    "an attribute passed on": calling([call("G", t=0.125)], LEAKY, OUTER),
    "shared names": calling(
        [call("F", "x", "t"), call("F", "t", "a"), node("Sum", "t a x")],
        TWO_STEPS,
    ),
    "an omitted operand": calling([call("F")], CLIP, low=0.5),
    "an optional operand": calling([call("F", "x c")], CLIP, c=0.5),
    "another opset": calling([call("F")], function("F", [node("Relu", "a", "b")], opset=14)),
    "overloads": calling(
        [call("F", overload="Neg")],
        *(function("F", [node(name, "a", "b")], overload=name) for name in ("Abs", "Neg", "Relu")),
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_of_a_local_function_agrees_with_the_runtime(name, tmp_path):
    path = save(CALLS[name], tmp_path)
    assert_close(Controller.from_onnx(path)(X), runtime(path, X))


@pytest.mark.parametrize("field", [{"raw_data": b"\xc0\x3f"}, {"int32_data": [0x3FC0]}])
def test_the_bits_of_bfloat16_are_decoded(field, tmp_path):
    proto = model([node("Cast", "c", "k", to=TensorProto.FLOAT), node("Mul", "x k")])
    proto.graph.initializer.add(name="c", data_type=TensorProto.BFLOAT16, dims=[1], **field)
    assert_close(Controller.from_onnx(save(proto, tmp_path))(X), 1.5 * X, 0)


def test_the_highest_of_several_opsets_counts(tmp_path):
    proto = model([node("Dropout", "x")], opset=6)
    proto.opset_import.append(helper.make_opsetid("ai.onnx", 13))
    assert_close(Controller.from_onnx(save(proto, tmp_path))(X), X, 0)


def test_a_later_opset_is_read_only_for_operators_that_it_leaves_alone(tmp_path, monkeypatch):
    monkeypatch.setitem(opsets._NEWEST, "", 13)
    path = save(model([node("Tanh", "x")], opset=14), tmp_path)
    assert_close(Controller.from_onnx(path)(X), np.tanh(X))
    with pytest.raises(OvertPolyError, match=r"Relu node.*opset 13 or lower"):
        Controller.from_onnx(save(model([node("Relu", "x")], opset=14), tmp_path))


def thresholded_softplus(threshold, beta=2.0, compared="s", linear="x"):
    nodes = [node("Mul", "x beta", "s"), node("Softplus", "s", "p"), node("Div", "p beta", "q")]
    nodes += [node("Greater", f"{compared} t", "large"), node("Where", f"large {linear} q")]
    return model(nodes, beta=beta, t=threshold)


def test_the_softplus_of_pytorch_is_read_as_softplus(tmp_path):
    path = save(thresholded_softplus(20.0), tmp_path)
    assert_close(Controller.from_onnx(path)(8 * X), runtime(path, 8 * X), 1e-7)


def poisoned(value):
    return np.where(W > 1, value, W)


ONES = dict.fromkeys("sbmv", np.ones(4))
# fmt: off
REFUSED = [
    (model([node("Shrink", "x", name="odd")]), "Shrink node 'odd'.*not supported"),
    (model([node("Relu", "x", domain="custom")]), "custom.Relu node"),
    (model([node("Relu", "x", slope=2.0)]), "Relu node.*attribute slope"),
    (dense([node("LSTM", "x W W")]), "LSTM node.*do not make this layer"),
    (model([node("Loop", "x")]), "Loop node.*one step"),
    (model([node("MatMul", "x h")], inputs="x h"), "inputs.*weights included"),
    (model([node("Add", "x h")], inputs="x h", shape=("a", "b")), "size of the input 'x'"),
    (model([node("Einsum", "x", equation="ijk->i")]), "Einsum node.*does not fit"),
    (model([node("Celu", "x", alpha=-1.0)]), "Celu node.*positive"),
    (model([node("Add", "x h"), node("Relu", "y", "h")]), "cycle.*recurrent"),
    (model([node("RandomNormalLike", "x", "n"), node("Add", "x n")]), "RandomNormalLike node.*random"),
    (model([node("Hardmax", "x")]), "Hardmax node.*ArgMax"),
    (model([node("Dropout", "x r t")], r=0.5, t=True), "Dropout node.*training"),
    (model([node("Dropout", "x")], opset=6), "Dropout node.*training"),
    (model([node("Dropout", "x", "d y")]), "Dropout node.*output 'y'"),
    (model([node("BatchNormalization", "x s b m v", training_mode=1)], **ONES), "training"),
    (model([node("BatchNormalization", "x s b m v", "y 1 2 3 4")], opset=9, **ONES), "training"),
    (model([node("BatchNormalization", "x s b m v")], **{**ONES, "v": -np.ones(4)}), "NaN or infinite"),
    (model([node("Cast", "x", to=TensorProto.INT8)]), "Cast node.*int8"),
    (model([node("CastLike", "x i")], i=1), "CastLike node.*integer"),
    (model([node("Pow", "x x")]), "Pow node.*must be constant"),
    (model([node("Pow", "x e")], e=[1.0, 2.0, 2.0, 2.0]), "same exponent"),
    (model([node("LeakyRelu", "x", alpha=np.nan)]), "alpha is nan"),
    (model([node("ScatterND", "x i u", reduction="add")], i=[[0, 1]], u=[1.0]), "reduction='add'"),
    (dense(W=poisoned(np.nan)), "MatMul node 'h'.*'W' hold nan"),
    (dense(W=poisoned(np.inf)), "MatMul node 'h'.*'W' hold inf"),
    (model([node("Clip", "x c")], c=np.nan), "Clip node.*nan"),
    (model([node("Max", "x c")], c=np.inf), "Max node.*infinite"),
    (model([node("Div", "x c")], c=0.0), "Div node.*division by zero"),
    (dense(shape=(1, 5)), r"MatMul node.*\(1, 5\) and \(4, 3\)"),
    (dense(B=np.ones(2)), "Add node.*malformed"),
    (model([node("Split", "x s", "y z", axis=1)], s=[1, 1]), "do not make up"),
    (model([node("Add", "x lost")]), "defines 'lost'"),
    (model([node("Add", "x")]), "Operand 1 is missing"),
    (model([node("Relu", "x"), node("Tanh", "x")]), "defined twice"),
    (model([node("Identity", "x")], dtype=np.int32), "type int32"),
    (model([node("Relu", "x")], shape=None), "size of the input"),
    (model([node("Slice", "x s s")], s=[0]), "empty"),
    (with_function([node("Layer", "x W B", domain="local")]), "calls itself"),
    (calling([call("F")], LEAKY, LEAKY), "function is defined twice"),
    (calling([node("Relu", "x")], function("Relu", LEAK, domain="")), "operator's name"),
    (calling([call("F")], function("F", [node("Clip", "a", "b")], opset=6)), "differ in Clip"),
    (calling([call("F0")], *(function(f"F{k}", [call(f"F{k + 1}", "a", "t"), call(f"F{k + 1}", "t", "b")])
                             for k in range(40))), "0.. nodes, past the limit"),
    (model([node("Relu", "x")], opset=999), "opset 999 is not known"),
    (dense([having(node("Gemm", "x W"), name="transB", i=1)]), "transB has no type"),
    (model([having(node("Elu", "x", alpha=2.0), name="alpha", f=3, type="FLOAT")]), "given twice"),
    (model([node("Slice", "x k e k k")], k=[-1], e=[2**63 - 1]), "Slice node.*takes nothing"),
    (dense([node("Gemm", "x W B")], B=B[:, None]), r"bias has shape \(3, 1\)"),
    (model([node("LayerNormalization", "x s", axis=1)], shape=(1, 4, 1), **ONES), "scale has shape"),
    (model([node("BatchNormalization", "x s b m v")], shape=(1, 1, 4), **ONES), "statistic has shape"),
    (model([node("Scaler", "x", offset=[1.0, 2.0], domain="ai.onnx.ml")], shape=(1, 2, 1)), "offset has"),
    (model([node("LinearRegressor", "x", coefficients=[1.0] * 8, targets=2, intercepts=[5.0],
                 domain="ai.onnx.ml")]), "its own intercept"),
    (model([node("Expand", "x s")], s=[10**6, 10**6, 4]), "Expand node.*past the limit"),
    (model([node("ConstantOfShape", "s")], s=[10**12]), "past the limit"),
    (model([node("Relu", "x")], shape=(1, 10**12)), "past the limit"),
    (model([node("Neg", "x")], shape=(1, 10**5)), "past the limit"),
    (model([node("Identity", "x", f"t{k}") for k in range(limits.NODES + 1)]), "nodes, past the limit"),
]
# fmt: on


@pytest.mark.parametrize(("proto", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_refusals_name_the_file_and_the_cause(proto, message, tmp_path):
    with pytest.raises(OvertPolyError, match=rf"net\.onnx: .*{message}"):
        Controller.from_onnx(save(proto, tmp_path))


def test_a_fixed_batch_whose_rows_may_mix_is_refused(tmp_path):
    nodes = [node("ReduceMean", "x a", "m"), node("Sub", "x m", "c"), node("MatMul", "c W")]
    proto = dense(nodes, shape=(8, 4), a=[0])
    proto.graph.output[0].CopyFrom(helper.make_tensor_value_info("y", TensorProto.FLOAT, (8, 3)))
    with pytest.raises(OvertPolyError, match="fixed batch axis of 8"):
        Controller.from_onnx(save(proto, tmp_path))


@pytest.fixture
def split(tmp_path):
    """A model whose weights are in the side file net.data."""
    (tmp_path / "models").mkdir()
    path = tmp_path / "models" / "net.onnx"
    onnx.save(dense(), path, save_as_external_data=True, location="net.data", size_threshold=0)
    return path


def test_a_side_file_is_found_from_any_working_directory(split, monkeypatch):
    monkeypatch.chdir(split.parent.parent)
    assert_close(Controller.from_onnx("models/net.onnx")(X), EXPECTED)


@pytest.mark.parametrize(
    ("contents", "message"),
    [(None, "does not exist"), (b"1234", "cut short"), (b"version https://git-lfs" * 9, "Git LFS")],
)
def test_a_bad_side_file_is_named(split, contents, message):
    split.with_suffix(".data").unlink()
    if contents:
        split.with_suffix(".data").write_bytes(contents)
    with pytest.raises(OvertPolyError, match=rf"net\.data.*{message}"):
        Controller.from_onnx(split)


@pytest.mark.parametrize("way", ["relative", "absolute", "link"])
def test_a_side_file_outside_the_folder_is_refused(split, way):
    outside = split.with_suffix(".data").rename(split.parent.parent / "net.data")
    split.with_suffix(".link").symlink_to(outside)
    proto = onnx.load(split, load_external_data=False)
    location = {"relative": "../net.data", "absolute": str(outside), "link": "net.link"}[way]
    for tensor in proto.graph.initializer:
        tensor.external_data[0].value = location
    split.write_bytes(proto.SerializeToString())
    with pytest.raises(OvertPolyError, match="outside the model's folder"):
        Controller.from_onnx(split)


@pytest.mark.parametrize("load", [Controller.from_onnx, Controller.from_nnet])
@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("policy.pt", b"PK\x03\x04", "torch.onnx.export"),
        ("policy.h5", b"\x89HDF", "Keras"),
        ("policy.zip", b"PK\x03\x04", "Stable-Baselines3"),
        ("renamed.onnx", b"PK\x03\x04" + bytes(26) + b"archive/data.pkl", "PyTorch"),
        ("renamed.onnx", b"\x89HDF\r\n", "Keras"),
        ("net.mat", b"MATLAB 5.0", "exportONNXNetwork"),
        ("net.onnx", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("net.onnx", b"\n<!DOCTYPE html>", "web page"),
        ("net.onnx", b"", "empty"),
    ],
)
def test_other_kinds_of_file_say_what_to_do(load, name, contents, message, tmp_path):
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(OvertPolyError, match=message):
        load(tmp_path / name)


def test_each_reader_points_to_the_other(tmp_path):
    (tmp_path / "net.nnet").write_text("// weights\n1,1,1,1\n")
    with pytest.raises(OvertPolyError, match="from_nnet"):
        Controller.from_onnx(tmp_path / "net.nnet")
    with pytest.raises(OvertPolyError, match="from_onnx"):
        Controller.from_nnet(save(dense(), tmp_path))


@settings(max_examples=300)
@given(edits=st.lists(st.tuples(st.integers(0, 999), st.binary(max_size=2)), min_size=1, max_size=3))
@pytest.mark.parametrize("proto", [dense(), CALLS["an inner default"]], ids=["dense", "functions"])
def test_a_damaged_file_loads_or_is_refused_on_purpose(proto, edits, tmp_path_factory):
    data = bytearray(proto.SerializeToString())
    for position, replacement in edits:
        data[position % len(data) : position % len(data) + 1] = replacement
    path = tmp_path_factory.getbasetemp() / "damaged.onnx"
    path.write_bytes(data)
    try:
        controller = Controller.from_onnx(path)
    except OvertPolyError as error:
        assert "damaged.onnx" in str(error)
    else:
        assert np.isfinite(controller(np.zeros(controller.ninputs))).all()
