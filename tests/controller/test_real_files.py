"""Controllers as competitions and exporters wrote them."""

import numpy as np
import onnx

from overtpoly import Controller
from tests.controller.models import assert_close, points, runtime


def runnable(path, folder):
    """The same model in a form that ONNX Runtime accepts: it refuses opset 6, and an image passed to Gemm."""
    proto = onnx.load(path)
    if proto.opset_import[0].version > 6:
        return path
    proto.opset_import[0].version = 8
    for each in proto.graph.node:
        kept = [attribute for attribute in each.attribute if attribute.name != "broadcast"]
        del each.attribute[:]
        each.attribute.extend(kept)
    for value in (*proto.graph.input, *proto.graph.output):
        del value.type.tensor_type.shape.dim[:-2]
    for tensor in proto.graph.initializer:
        del tensor.dims[:-2]
    onnx.save(proto, folder / path.name)
    return folder / path.name


def test_every_file_agrees_with_the_runtime_and_round_trips(real_files, tmp_path):
    for path in (path for path in real_files if path.suffix == ".onnx"):
        for output in range(len(onnx.load(path).graph.output)):
            controller = Controller.from_onnx(path, output=output)
            x = points(controller.ninputs)
            assert_close(controller(x), runtime(runnable(path, tmp_path), x, output=output))
            controller.to_onnx(tmp_path / "copy.onnx")
            copy = Controller.from_onnx(tmp_path / "copy.onnx")
            assert copy == controller or (
                controller._graph.jumps and np.array_equal(copy(x), controller(x))
            ), path


def test_nnet_files_agree_with_their_twins_to_the_digits_printed(data):
    files = sorted((data / "arch-comp").glob("*.nnet"))
    assert files
    for path in files:
        # The ONNX twin of VertCAS holds the bare network.
        text = Controller.from_nnet(path, normalize="CAS" not in path.name)
        binary = Controller.from_onnx(path.with_suffix(".onnx"))
        for ours, theirs in zip(text._graph.nodes[::2], binary._graph.nodes[::2], strict=True):
            np.testing.assert_allclose(ours.weight, theirs.weight, rtol=0, atol=5.3e-6)
            np.testing.assert_allclose(ours.bias, theirs.bias, rtol=0, atol=5.3e-6)
        x = points(text.ninputs)
        assert_close(text(x), binary(x), 1e-4)
