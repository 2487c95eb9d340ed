"""A fingerprint of the kernel's sources. setup.py runs this file alone, so it imports nothing of ours."""

from __future__ import annotations

import hashlib
from pathlib import Path


def sources() -> list[Path]:
    return sorted((Path(__file__).parent / "src").glob("*.[ch]"))


def digest() -> str:
    """A name in C, so that it needs no quoting on a compiler's command line."""
    text = b"".join(path.read_bytes() for path in sources())
    return "sha256_" + hashlib.sha256(text).hexdigest()
