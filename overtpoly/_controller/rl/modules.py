"""From a PyTorch module to a graph, by way of PyTorch's own exporter to ONNX."""

from __future__ import annotations

import logging
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from onnxscript import optimizer

from overtpoly._arrays import Array
from overtpoly._checks import real_array
from overtpoly._controller.onnx.reader import read_onnx
from overtpoly._errors import InputError, InputTypeError, OvertPolyError, UnsupportedError
from overtpoly._graph.graph import Graph

SAMPLES = 32
"""At how many observations a translation is compared with its original."""
_TOLERANCE = 1e-3
"""Of an output's size: far above the rounding of float32, and far below any slip of translation."""
_MOST_TIES = 2
"""At this many of the samples, rounding may have put the two on different sides of a jump."""
_NOISY_LOGGERS = ("torch.onnx", "torch.export", "torch._export", "torch._dynamo", "onnxscript", "onnx_ir")


def read_module(module: Any, example_input: Any, name: str = "") -> Graph:
    """What the module computes in evaluation mode. Several inputs, or outputs, are joined in their order."""
    if not isinstance(module, torch.nn.Module):
        raise InputTypeError(f"from_torch takes a torch.nn.Module, not {module!r:.60}.")
    examples = _tensors(module, example_input)
    flat = _Flat(module, [example.shape for example in examples], name or type(module).__name__)
    example = torch.cat([example.reshape(-1) for example in examples])
    with evaluating(flat):
        try:
            flat(example.clone())
        except OvertPolyError:
            raise
        except Exception as error:  # the user's own code
            shapes = ", ".join(str(tuple(shape)) for shape in flat.shapes)
            raise InputError(
                f"{flat.name} fails on an example_input of shape {shapes}: {_first_line(error)}. Give one "
                "observation as the module takes it, such as torch.zeros(1, ninputs)."
            ) from error
        graph = _exported(flat, example)
        noise = np.random.default_rng(0).normal(size=(SAMPLES, len(example)))
        points = example + torch.as_tensor(noise).to(example)
        expected = torch.stack([flat(point.clone()) for point in points])
    require_agreement(
        graph, _as_array(points), _as_array(expected), flat.name, torch.finfo(example.dtype).eps
    )
    return graph


def require_agreement(graph: Graph, points: Array, expected: Array, name: str, rounding: float = 0.0) -> None:
    """Refuse a graph that plainly differs from its original. This finds slips, and proves nothing."""
    with np.errstate(all="ignore"):
        found = graph.evaluate(points.T).T
        size = np.abs(np.where(np.isfinite(expected), expected, 0)).max(axis=0)
        close = np.abs(found - expected) <= max(_TOLERANCE, 16 * rounding) * size + 1e-6
    differing = np.flatnonzero(~(close | ~np.isfinite(expected)).all(axis=1))
    if len(differing) > _MOST_TIES:
        at = differing[0]
        raise UnsupportedError(
            f"{name} gives {expected[at].tolist()!s:.100} at {points[at].tolist()!s:.100}, but its "
            f"translation gives {found[at].tolist()!s:.100}. It must be a function of its input alone, with "
            "no randomness and no memory."
        )


@contextmanager
def evaluating(module: Any) -> Iterator[None]:
    """Evaluation mode without gradients. Each layer gets its own mode back."""
    modes = [(layer, layer.training) for layer in module.modules()]
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for layer, training in modes:
            layer.training = training


class _Flat(torch.nn.Module):
    """A module as a function from one vector to one vector."""

    def __init__(self, module: Any, shapes: list[Any], name: str) -> None:
        super().__init__()
        self.module, self.shapes, self.name = module, shapes, name

    def forward(self, vector: Any) -> Any:
        parts = vector.split([shape.numel() for shape in self.shapes]) if len(self.shapes) > 1 else [vector]
        result = self.module(*(part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)))
        outputs = [output.reshape(-1).to(vector.dtype) for output in self._tensors_in(result)]
        return torch.cat(outputs) if len(outputs) > 1 else outputs[0]

    def _tensors_in(self, result: Any) -> list[Any]:
        if isinstance(result, torch.Tensor):
            return [result]
        if not isinstance(result, tuple | list) or not result:
            raise InputTypeError(
                f"{self.name} returns {result!r:.60}; it must return a tensor, or a tuple of them. Wrap it "
                "in a module that returns the control alone."
            )
        return [tensor for part in result for tensor in self._tensors_in(part)]


def _tensors(module: Any, example_input: Any) -> list[Any]:
    """The examples, with the type and on the device of the module's weights."""
    weights = [tensor for tensor in (*module.parameters(), *module.buffers()) if tensor.is_floating_point()]
    several = isinstance(example_input, tuple) and len(example_input) and not np.isscalar(example_input[0])
    examples = []
    for given in example_input if several else [example_input]:
        values = real_array(_as_array(given) if isinstance(given, torch.Tensor) else given, "example_input")
        if not values.size:
            raise InputError("example_input is empty. Give one observation, such as torch.zeros(1, ninputs).")
        examples.append(torch.as_tensor(values).to(weights[0]) if weights else torch.as_tensor(values))
    return examples


def _as_array(tensor: Any) -> Array:
    return np.asarray(tensor.detach().cpu().double().numpy())


def _exported(flat: _Flat, example: Any) -> Graph:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"{flat.name}.onnx")
        try:
            # Unlike tracing, this exporter refuses a Python branch on the input. Of its optimiser only the
            # folding of constants is used, since its other rules may round weights together.
            with _quietly():
                program = torch.onnx.export(flat, (example,), dynamo=True, optimize=False, verbose=False)
                optimizer.fold_constants(program.model, onnx_shape_inference=True)
                program.save(path)
        except Exception as error:  # the exporter has many errors of its own
            raise UnsupportedError(
                f"PyTorch cannot export {flat.name}: {_first_line(error.__cause__ or error)}. Write it in "
                "tensor operations alone, with torch.where in place of an `if` on the input."
            ) from error
        try:
            return read_onnx(path, None)
        except OvertPolyError as error:
            error.args = (str(error).replace(str(path), flat.name),)
            raise


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter's remarks are about its own workings."""
    levels = [(logger, logger.level) for logger in map(logging.getLogger, _NOISY_LOGGERS)]
    try:
        for logger, _ in levels:
            logger.setLevel(logging.CRITICAL)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in levels:
            logger.setLevel(level)


def _first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]:.200}".rstrip(". ")
