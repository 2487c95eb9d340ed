"""Recognising the files that people pass by mistake."""

from __future__ import annotations

import re
from pathlib import Path

from overtpoly._errors import InputError, UnsupportedError
from overtpoly._files import read_bytes

_TORCH = "a PyTorch checkpoint. Load it in PyTorch and export it with torch.onnx.export(model, (x,), path)"
_KERAS = 'a Keras model. Load it in Keras and export it with model.export(path, format="onnx")'
_BASELINES = (
    "a zip archive. If it is a Stable-Baselines3 model, load it there and export its policy with "
    "torch.onnx.export; otherwise unpack it"
)
_PICKLE = "a Python pickle. Export the model to ONNX, with torch.onnx.export or skl2onnx.to_onnx"
_MATLAB = "a MATLAB file. Load it in MATLAB and export it with exportONNXNetwork(net, path)"
_WEIGHTS = "a file of bare arrays. Load them and pass them to Controller.from_weights"

_BY_SUFFIX = {
    **dict.fromkeys((".pt", ".pth", ".ckpt", ".pt2"), _TORCH),
    **dict.fromkeys((".h5", ".hdf5", ".keras"), _KERAS),
    **dict.fromkeys((".pkl", ".pickle", ".joblib"), _PICKLE),
    **dict.fromkeys((".npy", ".npz", ".safetensors"), _WEIGHTS),
    ".zip": _BASELINES,
    ".mat": _MATLAB,
}
_BY_START = {
    rb"(?s)PK\x03\x04.{26}[^\0]{0,200}/data\.pkl": _TORCH,
    rb"(?s)PK\x03\x04.{26}metadata\.json": _KERAS,
    rb"PK\x03\x04": _BASELINES,
    rb"\x89HDF": _KERAS,
    rb"MATLAB": _MATLAB,
    rb"\x80[\x02-\x05]": _PICKLE,
    rb"\x93NUMPY": _WEIGHTS,
    rb"\x1f\x8b": "compressed with gzip. Unpack it",
    rb"(?i)\s*<(!doctype|html)": "a web page. Download the raw file in its place",
}


def refuse_pointer(path: Path, data: bytes) -> None:
    if data.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the file itself. Fetch it with `git lfs pull`.")


def read_network(path: Path, what: str, *, limit: int) -> bytes:
    """The contents of a controller's file, unless it is of a kind that cannot be read."""
    data = read_bytes(path, what, limit=limit)
    refuse_pointer(path, data)
    kind = _BY_SUFFIX.get(path.suffix.lower())
    kind = kind or next((kind for start, kind in _BY_START.items() if re.match(start, data)), None)
    if kind:
        raise UnsupportedError(f"Only ONNX and .nnet files can be read, and {path} is {kind}.")
    if not data:
        raise InputError(f"The {what} {path} is empty.")
    return data
