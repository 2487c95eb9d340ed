"""Show that the tests can fail: ``python -m tests.soundness.mutate [PART ...]``.

Each entry of ``mutations/PART.json`` makes one step on which soundness rests slightly wrong, in a copy of the
tree, and names the tests that must then fail. The kernel's own tests run on a fresh build of it, and the
others on NumPy.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
LISTS = Path(__file__).parent / "mutations"


def outcome(copy, mutation):
    path = copy / mutation["file"]
    source = path.read_text(encoding="utf-8")
    if mutation["old"] not in source:
        return "stale"
    path.write_text(source.replace(mutation["old"], mutation["new"], 1), encoding="utf-8")
    command = [sys.executable, "-B", "-m", "pytest", "-xq", "--tb=no", *mutation["tests"].split()]
    try:
        compiled = "tests/kernel" in mutation["tests"]
        environment = os.environ | {"PYTHONPATH": str(copy), "OVERTPOLY_KERNEL": "" if compiled else "numpy"}
        if compiled:
            build = [sys.executable, "setup.py", "build_ext", "--inplace", "--force"]
            subprocess.run(build, cwd=copy, capture_output=True, check=True)
        code = subprocess.run(command, cwd=copy, env=environment, capture_output=True, timeout=300).returncode
    except subprocess.TimeoutExpired:
        code = None
    finally:
        path.write_text(source, encoding="utf-8")
    return {0: "survived", 1: "caught"}.get(code, "broken")


def main(parts):
    counts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("overtpoly", "tests", "benchmarks", "models"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        for name in ("pyproject.toml", "setup.py", "README.rst"):
            shutil.copy(ROOT / name, copy)
        for part in parts or sorted(path.stem for path in LISTS.glob("*.json")):
            for mutation in json.loads((LISTS / f"{part}.json").read_text(encoding="utf-8")):
                result = outcome(copy, mutation)
                counts[result] += 1
                if result != "caught":
                    print(f"{result}: {mutation['file']}: {mutation['old']!r}", flush=True)
    print(dict(counts))
    return int(set(counts) != {"caught"})


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
