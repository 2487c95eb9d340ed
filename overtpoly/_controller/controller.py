"""The public face of a neural network."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from overtpoly._checks import choice, real_array
from overtpoly._controller.arrays import Limits, Scaling, dense_graph, scaled_graph
from overtpoly._controller.formulas import symbolic_inputs, traced_graph
from overtpoly._controller.nnet import read_nnet
from overtpoly._controller.onnx.reader import read_onnx
from overtpoly._controller.onnx.writer import write_onnx
from overtpoly._controller.rl.extra import require_extra
from overtpoly._errors import InputError, InputTypeError
from overtpoly._files import PathLike, as_path
from overtpoly._graph.graph import Graph
from overtpoly._graph.nodes import Affine, Elementwise, Node, Select
from overtpoly._graph.records import fingerprint
from overtpoly._graph.symbolic import Network


class Controller:
    """A feed-forward neural network, with its scaling and saturation.

    Make one with :meth:`from_onnx`, :meth:`from_nnet`, :meth:`from_weights` or :meth:`from_function`. It is
    immutable, and stands for the function that its weights define in real arithmetic.

    Examples
    --------
    >>> import overtpoly as op
    >>> controller = op.Controller.from_weights([[[1, 0], [1, 2]], [[-2, -1]]], [[0, 0], [0.5]])
    >>> controller
    <Controller: 2 -> 2 relu -> 1>
    >>> controller([1.0, -1.0])
    array([-1.5])
    """

    def __init__(self, graph: Graph) -> None:
        if not isinstance(graph, Graph):
            raise InputTypeError(
                "Make a controller with Controller.from_onnx, from_nnet, from_weights or from_function."
            )
        self._graph = graph

    @classmethod
    def from_onnx(
        cls,
        path: PathLike,
        *,
        output: str | int | Sequence[str | int] | None = None,
        input_scale: ArrayLike = 1.0,
        input_offset: ArrayLike = 0.0,
        input_limits: Limits = None,
        output_scale: ArrayLike = 1.0,
        output_offset: ArrayLike = 0.0,
        output_limits: Limits = None,
    ) -> Controller:
        """Read an ONNX file.

        Parameters
        ----------
        path
            The file. Weights in a side file are looked for in the same folder.
        output
            The name or the index of the output that is the control, or a list of several to be joined. Needed
            if the file has several. Several inputs are joined in the file's order.
        input_scale, input_offset, input_limits, output_scale, output_offset, output_limits
            As in :meth:`with_scaling`.
        """
        return cls(read_onnx(as_path(path), output))._between(
            (input_scale, input_offset, input_limits), (output_scale, output_offset, output_limits)
        )

    @classmethod
    def from_nnet(
        cls,
        path: PathLike,
        *,
        normalize: bool = True,
        input_scale: ArrayLike = 1.0,
        input_offset: ArrayLike = 0.0,
        input_limits: Limits = None,
        output_scale: ArrayLike = 1.0,
        output_offset: ArrayLike = 0.0,
        output_limits: Limits = None,
    ) -> Controller:
        """Read a ReLU network in the ``.nnet`` text format.

        Parameters
        ----------
        path
            The file.
        normalize
            Whether to clip and normalise the inputs, and scale the outputs, as the file's header says.
        input_scale, input_offset, input_limits, output_scale, output_offset, output_limits
            As in :meth:`with_scaling`. They act outside the header's scaling.
        """
        graph = read_nnet(as_path(path), normalize=choice(normalize, "normalize", (True, False)))
        return cls(graph)._between(
            (input_scale, input_offset, input_limits), (output_scale, output_offset, output_limits)
        )

    @classmethod
    def from_weights(
        cls,
        weights: Sequence[ArrayLike],
        biases: Sequence[ArrayLike],
        activation: str | Sequence[str] = "relu",
        *,
        input_scale: ArrayLike = 1.0,
        input_offset: ArrayLike = 0.0,
        input_limits: Limits = None,
        output_scale: ArrayLike = 1.0,
        output_offset: ArrayLike = 0.0,
        output_limits: Limits = None,
    ) -> Controller:
        """Make a chain of dense layers, the last of which is linear.

        Parameters
        ----------
        weights
            One matrix for each layer, outputs × inputs.
        biases
            One vector for each layer.
        activation
            ``"relu"``, ``"tanh"``, ``"sigmoid"``, ``"leaky_relu"`` (slope 0.01), ``"elu"``, ``"softplus"``,
            ``"gelu"``, ``"gelu_tanh"``, ``"mish"``, ``"hardswish"``, ``"softsign"`` or ``"linear"``; or a
            list with one of them for each hidden layer.
        input_scale, input_offset, input_limits, output_scale, output_offset, output_limits
            As in :meth:`with_scaling`.
        """
        return cls(dense_graph(weights, biases, activation))._between(
            (input_scale, input_offset, input_limits), (output_scale, output_offset, output_limits)
        )

    @classmethod
    def from_function(cls, function: Callable[[Any], Any], ninputs: int) -> Controller:
        """Trace a formula, which may call other controllers, into a controller.

        Parameters
        ----------
        function
            Takes a list of SymPy symbols and returns one expression for each control. It is called once, and
            may use whatever a plant's ``update`` may.
        ninputs
            The size of an observation.

        Examples
        --------
        >>> import overtpoly as op
        >>> import sympy as sp
        >>> relay = op.Controller.from_function(lambda x: [-2 * sp.sign(x[0] + x[1])], 2)
        >>> relay([0.5, -0.25])
        array([-2.])
        """
        return cls(traced_graph(function, ninputs))

    @classmethod
    def from_torch(cls, module: Any, example_input: Any) -> Controller:
        """Read a PyTorch module, as it computes in evaluation mode. Needs the extra ``rl``.

        Parameters
        ----------
        module
            A ``torch.nn.Module``. It is left as it was. If it returns several tensors, they are joined.
        example_input
            One observation as the module takes it, such as ``torch.zeros(1, 4)``, or a tuple of its
            arguments. The controller takes all their entries as one flat vector.
        """
        require_extra("from_torch", "torch", "onnxscript")
        from overtpoly._controller.rl.modules import read_module

        return cls(read_module(module, example_input))

    @classmethod
    def from_sb3(cls, model_or_path: Any, *, vec_normalize: Any = None) -> Controller:
        """Read ``predict(deterministic=True)`` of a Stable-Baselines3 model. Needs the extra ``rl``.

        **Loading a file can run any code that it holds.** Load only files that you trust.

        Parameters
        ----------
        model_or_path
            A PPO, A2C, DQN, SAC, TD3 or DDPG model, or its ``.zip``. The action is clipped or rescaled as by
            ``predict``, and a discrete one is its index. A dictionary observation is joined in the order of
            the model's ``observation_space``.
        vec_normalize
            The ``VecNormalize`` that it was trained under, or its file. The controller then takes raw
            observations.
        """
        require_extra("from_sb3", "torch", "onnxscript", "stable_baselines3")
        from overtpoly._controller.rl.policies import read_sb3

        return cls(read_sb3(model_or_path, vec_normalize))

    def with_scaling(
        self,
        *,
        input_scale: ArrayLike = 1.0,
        input_offset: ArrayLike = 0.0,
        input_limits: Limits = None,
        output_scale: ArrayLike = 1.0,
        output_offset: ArrayLike = 0.0,
        output_limits: Limits = None,
    ) -> Controller:
        """A new controller that scales and saturates what goes into this one and what comes out::

            y = clip(input_scale * x + input_offset, *input_limits)
            u = clip(output_scale * self(y) + output_offset, *output_limits)

        Parameters
        ----------
        input_scale, input_offset, output_scale, output_offset
            One number, or one for each input or output.
        input_limits, output_limits
            A pair ``(low, high)`` of numbers or vectors, which may be infinite.
        """
        return self._between(
            (input_scale, input_offset, input_limits), (output_scale, output_offset, output_limits)
        )

    def to_onnx(self, path: PathLike) -> None:
        """Write an ONNX file, scaling included, from which :meth:`from_onnx` gets the same function.

        The file takes ``(batch, ninputs)``. It is in float32 if that loses nothing, and otherwise in float64.
        A network without jumps keeps its fingerprint too.
        """
        write_onnx(self._graph, path)

    @property
    def ninputs(self) -> int:
        """The size of an observation."""
        return self._graph.ninputs

    @property
    def noutputs(self) -> int:
        """The number of controls."""
        return self._graph.noutputs

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 hash, in hexadecimal, of the layers, the weights and the scaling."""
        return fingerprint(self._graph)

    def __call__(self, x: Any) -> Any:
        """The controls, in float64, for one observation ``(ninputs,)`` or many ``(samples, ninputs)``.

        For an observation of SymPy expressions it gives a list of expressions, to be used in any formula.
        """
        if (inputs := symbolic_inputs(x, self.ninputs)) is not None:
            return Network(self._graph, self.fingerprint).outputs(inputs)
        points = real_array(x, "x")
        if points.ndim not in (1, 2) or points.shape[-1] != self.ninputs:
            raise InputError(
                f"The controller takes {self.ninputs} inputs, so x must have shape ({self.ninputs},) or "
                f"(samples, {self.ninputs}), not {points.shape}."
            )
        controls = self._graph.evaluate(np.atleast_2d(points).T).T
        return controls if points.ndim == 2 else controls[0]

    def __eq__(self, other: object) -> bool:
        return self.fingerprint == other.fingerprint if isinstance(other, Controller) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        layers = [str(self.ninputs)]
        for (kind, size), nodes in groupby(self._graph.nodes, _kind):
            if kind == "dense":
                layers += [str(size) for _ in nodes]
            elif kind not in ("scale", "sum") and layers[1:] and layers[-1].isdigit():
                layers[-1] += f" {kind}"
            else:
                layers.append(kind)
        if any(isinstance(node, Select) for node in self._graph.nodes):
            layers = [layers[0], f"{self._graph.weights:,} weights, with jumps"]
        if self._graph.jumps and layers[-1] != str(self.noutputs):
            layers.append(str(self.noutputs))
        return f"<Controller: {' -> '.join(layers)}>"

    def _between(self, inputs: Scaling, outputs: Scaling) -> Controller:
        return type(self)(scaled_graph(self._graph, inputs, outputs))


def graph_of(controller: Controller) -> Graph:
    """A controller's graph, for the other packages."""
    return controller._graph


def _kind(node: Node) -> tuple[str, int]:
    """What a node is called in a summary, and its size if that is worth showing."""
    if not isinstance(node, Affine):
        return node.function.name if isinstance(node, Elementwise) else type(node).__name__.lower(), 0
    rows, columns = node.weight.shape
    used = np.count_nonzero(node.weight)
    if rows == columns and used == np.count_nonzero(node.weight.diagonal()):
        return "scale", 0
    if used == columns == 2 * rows and np.isin(node.weight, (-1, 0, 1)).all():
        return "sum", 0
    return "dense", rows
