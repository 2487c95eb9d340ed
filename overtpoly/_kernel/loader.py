"""Which path does the arithmetic, and on how many threads. The environment is read once, at import."""

from __future__ import annotations

import importlib
import multiprocessing
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from overtpoly._errors import InputError
from overtpoly._kernel.digest import digest

NUMPY = "numpy"
INSTRUCTIONS = ("avx512", "avx2", "portable")
"""The builds of the kernel, fastest first."""

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_MOST_THREADS = 8  # by default; the Python between the calls leaves little for more to gain


def _module() -> Any:
    """The extension, or None if it was not built from these sources."""
    try:
        module = importlib.import_module("overtpoly._kernel._native")
    except ImportError:
        return None
    if module.digest == digest():
        return module
    warnings.warn(
        "overtpoly's compiled kernel was built from other sources, so NumPy is used, which is slower. "
        "Install the package again, or run `python setup.py build_ext --inplace`.",
        stacklevel=2,
    )
    return None


def default_threads(*, worker: bool) -> int:
    """What the environment asks for; or else one in a worker, whose siblings have the other cores."""
    if own := os.environ.get("OVERTPOLY_NUM_THREADS", "").strip():
        if not (own.isdecimal() and 0 < int(own) <= 1024):
            raise InputError(f"OVERTPOLY_NUM_THREADS must be a whole number from 1 to 1024, not {own!r}.")
        return int(own)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = (os.environ.get(name, "").partition(",")[0].strip() for name in _THREAD_LIMITS)
    limits = [int(text) for text in asked if text.isdecimal() and int(text)]
    return 1 if worker else min(cores, *limits or [_MOST_THREADS])


class Kernel:
    """``native`` is the extension while it is in use, and None while NumPy is."""

    def __init__(self) -> None:
        wanted = os.environ.get("OVERTPOLY_KERNEL", "").strip().lower()
        if wanted not in ("", NUMPY, *INSTRUCTIONS):
            choices = ", ".join((NUMPY, *INSTRUCTIONS))
            raise InputError(f"OVERTPOLY_KERNEL must be unset or one of {choices}, not {wanted!r}.")
        self._module = None if wanted == NUMPY else _module()
        built = (name for name in INSTRUCTIONS if self._module and self._module.use_instructions(name))
        self.available = (*built, NUMPY)
        if wanted and wanted not in self.available:
            raise InputError(
                f"OVERTPOLY_KERNEL is {wanted}, but this installation and processor have only "
                f"{', '.join(self.available)}. Unset it to use the fastest of those."
            )
        worker = multiprocessing.parent_process() is not None
        self._use(wanted or self.available[0], default_threads(worker=worker))
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=lambda: self._use(self.name, default_threads(worker=True)))

    @contextmanager
    def using(self, name: str | None = None, *, threads: int | None = None) -> Iterator[None]:
        """Change the settings of the whole process for a while, as tests and benchmarks do."""
        before = self.name, self.threads
        self._use(name or self.name, threads or self.threads)
        try:
            yield
        finally:
            self._use(*before)

    def _use(self, name: str, threads: int) -> None:
        self.name, self.threads = name, threads
        self.native: Any = None if name == NUMPY else self._module
        if self.native:
            self.native.use_instructions(name)
            self.native.use_threads(threads)


KERNEL = Kernel()
