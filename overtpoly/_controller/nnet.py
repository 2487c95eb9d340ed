"""The ``.nnet`` text format: seven lines of header, then each layer's rows of weights and its biases.

Headers in the wild are unreliable, so the layers are read from the widths of the lines, and the header only
has to confirm them. It must: a file cut off after a layer is otherwise a well-formed smaller network.
"""

from __future__ import annotations

import codecs
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from overtpoly._arrays import Array
from overtpoly._controller import limits
from overtpoly._controller.formats import read_network
from overtpoly._controller.network import NetworkBuilder, located
from overtpoly._errors import InputError
from overtpoly._graph.graph import Graph
from overtpoly._graph.table import RELU

_HEADER_LINES = 7
_FLAG_LINE = 2  # counted from 0; no reader uses it
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.ASCII | re.IGNORECASE)
_SWITCH = "Correct the line, or pass normalize=False to leave out the header's clipping and scaling."


@dataclass(frozen=True)
class _Line:
    number: int
    values: list[float]

    def error(self, message: str) -> InputError:
        return InputError(f"Line {self.number} {message}")


def read_nnet(path: Path, *, normalize: bool) -> Graph:
    data = read_network(path, ".nnet file", limit=limits.NNET_BYTES)
    with located(str(path)):
        text = _decode(data)
        try:
            return _graph(_lines(text, normalize, blank_flag=False), normalize)
        except InputError as error:
            # The unused line may be blank or a comment too. The layers confirm that reading or refute it.
            with suppress(InputError):
                return _graph(_lines(text, normalize, blank_flag=True), normalize)
            raise error from None


def _graph(lines: list[_Line], normalize: bool) -> Graph:
    if len(lines) <= _HEADER_LINES:
        raise InputError(
            f"The file ends after {len(lines)} lines of numbers, before any weight. "
            f"The header alone has {_HEADER_LINES}."
        )
    counts, sizes = _whole_numbers(lines[0], "the layer count"), _whole_numbers(lines[1], "layer sizes")
    weights, biases = _layers(lines[_HEADER_LINES:], counts[2:3] + sizes[-1:])
    found = [weights[0].shape[1], *map(len, biases)]
    if not _confirms(counts, sizes, found):
        raise lines[1].error(
            f"lists the sizes {sizes!s:.80} and line {lines[0].number} counts {counts[0]} layers, but "
            f"the weights make {len(weights)} layers of sizes {found!s:.80}. The file may be cut short."
        )
    header = lines[_FLAG_LINE + 1 : _HEADER_LINES]
    low, high = _ranges(header[0], header[1], found[0])
    means, scales = _statistics(header[2], header[3], found[0], found[-1])
    builder = NetworkBuilder(found[0])
    values = builder.rescale(builder.clip(builder.inputs, low, high), offset=-means[: found[0]])
    with np.errstate(over="ignore"):
        values = builder.rescale(values, 1 / scales[: found[0]], rounded=True)
    values = builder.layers(values, weights, biases, [RELU] * (len(weights) - 1))
    return builder.finish(builder.rescale(values, scales[found[0] :], means[found[0] :]))


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.startswith(b"\x08"):
        raise InputError("This is a binary file, not .nnet text. If it is ONNX, use Controller.from_onnx.")
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    # Numbers are ASCII, so a comment in another code page is harmless and a stray byte elsewhere is refused.
    return data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")


def _lines(text: str, normalize: bool, *, blank_flag: bool) -> list[_Line]:
    """The lines that are no comments. One that is not used may hold anything, and reads as a placeholder."""
    lines: list[_Line] = []
    unused = range(_FLAG_LINE, _FLAG_LINE + 1 if normalize else _HEADER_LINES)
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = line.partition("//")[0].strip().rstrip(", \t")
        if (not line or line.startswith(("/", "#"))) and not (blank_flag and len(lines) == _FLAG_LINE):
            continue
        if len(lines) in unused:
            lines.append(_Line(number, [0.0]))
            continue
        words = [word.strip() for word in line.split("," if "," in line else None)]
        for word in words:
            if not _NUMBER.fullmatch(word):
                raise InputError(
                    f"Line {number} holds {word[:40]!r} where a number should be. Numbers have decimal "
                    "points and commas between them, and comments start with //."
                )
        lines.append(_Line(number, [float(word) for word in words]))
        limits.require_within(len(lines), limits.NEURONS, "lines")
    return lines


def _whole_numbers(line: _Line, what: str) -> list[int]:
    if not all(value >= 0 and value.is_integer() for value in line.values):
        raise line.error(f"should give {what} in whole numbers, not {line.values!s:.80}.")
    with located(f"Line {line.number}"):
        limits.require_within(int(max(line.values)), limits.NEURONS, "neurons or layers")
    return [int(value) for value in line.values]


def _layers(body: list[_Line], outputs: list[int]) -> tuple[list[Array], list[Array]]:
    """Each layer's weights and biases. ``outputs`` holds what the header gives as the last layer's size."""
    widths = np.array([len(line.values) for line in body])
    changes = np.append(np.flatnonzero(np.diff(widths)) + 1, len(body))
    weights: list[Array] = []
    biases: list[Array] = []
    start = 0
    while start < len(body):
        layer, width = len(weights) + 1, widths[start]
        limits.require_within(layer, limits.NODES, "layers")
        if biases and width != len(biases[-1]):
            raise body[start].error(
                f"has {width} values, but a row of layer {layer} needs {len(biases[-1])}, one for each "
                f"row of layer {layer - 1}. A value or a line is missing or extra, here or above."
            )
        end = int(changes[np.searchsorted(changes, start, side="right")])
        size = end - start
        if width == 1:
            # Rows look like biases here. The run is one layer if what follows fits, or else starts with
            # a layer of one neuron.
            following = [widths[end]] if end < len(body) else outputs
            size = size // 2 if size / 2 in following else 1
        rows, column = body[start : start + size], body[start + size : start + 2 * size]
        for line in column:
            if len(line.values) != 1:
                raise line.error(
                    f"has {len(line.values)} values. Layer {layer}, from line {rows[0].number}, has rows of "
                    f"{width} weights and then one bias a line for each row; {size} rows came before."
                )
        if len(column) < size:
            raise body[-1].error(
                f"ends the file, but layer {layer} has {size} rows and only {len(column)} biases. "
                "The file may be cut short."
            )
        weights.append(_finite(rows))
        biases.append(_finite(column)[:, 0])
        start += 2 * size
    return weights, biases


def _finite(lines: list[_Line]) -> Array:
    values = np.array([line.values for line in lines])
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise lines[bad.argmax()].error("holds a weight that is NaN or infinite.")
    return values


def _confirms(counts: list[int], sizes: list[int], found: list[int]) -> bool:
    """Whether the header describes the layers found, with its count or its list off by at most one."""
    if sizes == found:
        return abs(counts[0] - (len(found) - 1)) <= 1
    if counts[0] != len(found) - 1:
        return False
    ends = counts[1:3] == [found[0], found[-1]]
    if len(sizes) == len(found):
        return sum(abs(listed - real) for listed, real in zip(sizes, found, strict=True)) == 1 and (
            ends or (sizes[0], sizes[-1]) == (found[0], found[-1])
        )
    if found in (sizes[:-1], sizes[1:]):
        return ends or sizes in ([*found, found[-1]], [found[0], *found])
    return sizes in (found[:-1], found[1:])


def _ranges(first: _Line, second: _Line, ninputs: int) -> tuple[Array, Array]:
    """The limits that the inputs are clipped to."""
    low, high = np.full(ninputs, -np.inf), np.full(ninputs, np.inf)
    if not any(first.values + second.values):
        return low, high
    for line, ends, what in ((first, low, "minima"), (second, high, "maxima")):
        if len(line.values) == ninputs:
            ends[:] = line.values
        elif line.values != [0]:
            raise line.error(f"has {len(line.values)} {what} for {ninputs} inputs. {_SWITCH}")
    if not (sound := (low <= high) & (low < np.inf) & (high > -np.inf)).all():
        k = sound.argmin()
        raise first.error(f"gives input {k} the minimum {low[k]}, but its maximum is {high[k]}. {_SWITCH}")
    return low, high


def _statistics(first: _Line, second: _Line, ninputs: int, noutputs: int) -> tuple[Array, Array]:
    """The means and the ranges, of the inputs and then of the outputs."""
    means, scales = np.zeros(ninputs + noutputs), np.ones(ninputs + noutputs)
    for line, target, what in ((first, means, "means"), (second, scales, "ranges")):
        if not any(line.values):
            continue
        if len(line.values) not in (ninputs, ninputs + 1, ninputs + noutputs):
            raise line.error(
                f"has {len(line.values)} {what}; {ninputs} inputs need {ninputs}, or {ninputs + 1} with "
                f"one for the outputs. {_SWITCH}"
            )
        if not np.isfinite(line.values).all():
            raise line.error(f"holds NaN or infinity among the {what}. {_SWITCH}")
        target[:ninputs] = line.values[:ninputs]
        if len(line.values) > ninputs:
            target[ninputs:] = line.values[ninputs:]
    if not scales.all():
        raise second.error(f"holds a range of zero. {_SWITCH}")
    return means, scales
