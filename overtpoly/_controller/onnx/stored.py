"""The tensors that an ONNX file stores, in itself or in a side file."""

from __future__ import annotations

import math
import os
from pathlib import Path

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from overtpoly._controller import limits
from overtpoly._controller.formats import refuse_pointer
from overtpoly._errors import InputError, MissingFileError, UnsupportedError
from overtpoly._files import read_bytes

REALS = (TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.FLOAT, TensorProto.DOUBLE)
_INTEGERS = tuple(getattr(TensorProto, f"{sign}INT{bits}") for sign in ("", "U") for bits in (8, 16, 32, 64))


def type_name(element: int) -> str:
    known = element in TensorProto.DataType.values()
    return TensorProto.DataType.Name(element).lower() if known else str(element)


def numpy_type(element: int) -> np.dtype:
    if element not in (*REALS, *_INTEGERS, TensorProto.BOOL):
        raise UnsupportedError(f"The type {type_name(element)} is not supported. Export in float32.")
    return np.dtype(helper.tensor_dtype_to_np_dtype(element))


def widened(values: np.ndarray) -> np.ndarray:
    """Reals as float64 and integers as int64."""
    return values if values.dtype == bool else values.astype(np.int64 if values.dtype.kind in "iu" else float)


class Store:
    """Decodes the tensors of a model in ``folder``, reading each side file once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[Path, bytes] = {}

    def load(self, tensor: TensorProto) -> np.ndarray:
        size = math.prod(tensor.dims)
        limits.require_within(size, limits.LAYER_WEIGHTS, f"numbers in the tensor {tensor.name!r}")
        length = size * numpy_type(tensor.data_type).itemsize
        try:
            if tensor.data_location == TensorProto.EXTERNAL:
                raw = self._external(tensor, length)
                tensor = TensorProto(
                    name=tensor.name, dims=tensor.dims, data_type=tensor.data_type, raw_data=raw
                )
            return widened(numpy_helper.to_array(tensor))
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"The tensor {tensor.name!r} is damaged: {error}.") from error

    def _external(self, tensor: TensorProto, length: int) -> bytes:
        entries = {entry.key: entry.value for entry in tensor.external_data}
        path = self._locate(entries.get("location", ""), tensor.name)
        if path not in self._files:
            self._files[path] = read_bytes(path, "side file", limit=limits.ONNX_BYTES)
            refuse_pointer(path, self._files[path])
            held = sum(map(len, self._files.values()))
            limits.require_within(held, limits.ONNX_BYTES, "bytes in the side files")
        offset = int(entries.get("offset", 0))
        raw = self._files[path][offset : offset + length]
        if offset < 0 or len(raw) != length or int(entries.get("length", length)) != length:
            raise InputError(
                f"The side file {path} does not hold the {length:,} bytes of {tensor.name!r} at offset "
                f"{offset:,}. It is cut short, or belongs to another export."
            )
        return raw

    def _locate(self, location: str, name: str) -> Path:
        folder = Path(os.path.realpath(self._folder))
        path = Path(os.path.realpath(folder / location))
        if not path.is_relative_to(folder):
            raise InputError(
                f"The tensor {name!r} is stored in {location!r}, outside the model's folder. "
                "Export the model as one file, or with its side file next to it."
            )
        if not os.path.exists(path):
            raise MissingFileError(
                f"The tensor {name!r} is stored in the side file {path}, which does not exist. "
                "Copy it there from the folder that the model was exported to."
            )
        return path
