"""Small ONNX models, written in a few lines, and what ONNX Runtime makes of them."""

import math

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

onnxruntime.set_default_logger_severity(4)


def node(operator, inputs, outputs="y", **attributes):
    """A node whose tensors are named in one string each. A dash is an omitted operand."""
    names = [name.strip("-") for name in inputs.split()]
    return helper.make_node(operator, names, outputs.split(), **attributes)


def weights(*shape):
    return np.random.default_rng([len(shape), *shape]).normal(size=shape)


def model(nodes, *, shape=("batch", 4), opset=18, dtype=np.float32, outputs="y", inputs="x", **constants):
    """A model from ``x`` to ``y``. Real constants take ``dtype``; whole ones are int64."""
    element = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    arrays = {name: np.asarray(value) for name, value in constants.items()}
    graph = helper.make_graph(
        nodes,
        "test",
        [helper.make_tensor_value_info(name, element, shape) for name in inputs.split()],
        [helper.make_tensor_value_info(name, element, None) for name in outputs.split()],
        [
            numpy_helper.from_array(array.astype(dtype) if array.dtype.kind == "f" else array, name)
            for name, array in arrays.items()
        ],
    )
    opsets = [helper.make_opsetid("", opset), helper.make_opsetid("ai.onnx.ml", 1)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=8)


def save(proto, folder):
    onnx.save(proto, folder / "net.onnx")
    return folder / "net.onnx"


def runtime(path, x, *, output=0, shape=None):
    """One row of outputs for each row of ``x``."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(str(path), options)
    sources = session.get_inputs()
    dtype = helper.tensor_dtype_to_np_dtype(TensorProto.DataType.Value(sources[0].type[7:-1].upper()))
    shapes = [shape or [size if isinstance(size, int) else 1 for size in each.shape] for each in sources]
    rows = []
    for row in x:
        parts = np.split(row.astype(dtype), np.cumsum([math.prod(each) for each in shapes[:-1]], dtype=int))
        feed = {
            each.name: part.reshape(size) for each, part, size in zip(sources, parts, shapes, strict=True)
        }
        results = session.run(None, feed)
        rows.append(np.concatenate([results[k].ravel() for k in np.atleast_1d(output)]))
    return np.array([row.ravel() for row in rows], dtype=float)


def points(size, count=40):
    """Observations that float16 holds exactly."""
    return np.random.default_rng(size).normal(scale=1.5, size=(count, size)).astype(np.float16).astype(float)


def assert_close(found, expected, tolerance=2e-5):
    assert found.shape == expected.shape
    assert np.abs(found - expected).max() <= tolerance * max(1, np.abs(expected).max())
