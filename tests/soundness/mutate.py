"""Show that the tests can fail: ``python -m tests.soundness.mutate [--narrow] [PART[:FIRST[:STOP]] ...]``.

Each entry of ``mutations/PART.json`` makes one step on which soundness rests slightly wrong, in a copy of the
tree, and names the tests that must then fail.
The kernel's mutations and its own tests run on a fresh build of it, and the others on NumPy.
``--narrow`` replaces the tests of each entry by the one that failed.
"""

import json
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from importlib.util import cache_from_source
from pathlib import Path

ROOT = Path(__file__).parents[2]
LISTS = Path(__file__).parent / "mutations"
SECONDS = 40  # of the processor; a mutation can send the library round a loop for ever
# Importing these takes longer than most of the tests do, so each run is forked from a process that has them.
PRELOADED = "pytest hypothesis sympy shapely onnx pyscipopt scipy.optimize scipy.spatial scipy.integrate"


def run_tests(copy, tests, compiled, seconds, pipe):
    """In a fresh process: send pytest's exit code, and the test that failed."""
    import pytest

    class Listener:
        failed = None

        def pytest_runtest_logreport(self, report):
            self.failed = report.nodeid if report.failed else self.failed

    os.chdir(copy)
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    os.environ.update(PYTHONPATH=str(copy), OVERTPOLY_KERNEL="" if compiled else "numpy")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    sys.path[:] = [str(copy), *(path for path in sys.path if Path(path).resolve() != ROOT.resolve())]
    for name in [name for name in sys.modules if name.partition(".")[0] == "tests"]:
        del sys.modules[name]
    listener = Listener()
    pipe.send((int(pytest.main(["-xq", "--tb=no", *tests.split()], [listener])), listener.failed))


def is_compiled(mutation):
    return "_kernel/src" in mutation["file"] or "tests/kernel" in mutation["tests"]


def tested(copy, tests, compiled, seconds=SECONDS):
    if compiled:
        build = [sys.executable, "setup.py", "build_ext", "--inplace"]
        subprocess.run(build, cwd=copy, capture_output=True, check=True)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED.split())
    ours, theirs = context.Pipe()
    process = context.Process(target=run_tests, args=(copy, tests, compiled, seconds, theirs))
    process.start()
    theirs.close()
    try:
        return ours.recv()
    except EOFError:
        return None, None
    finally:
        process.kill()
        process.join()


def outcome(copy, mutation):
    """A word for what happened, and the test that failed."""
    path = copy / mutation["file"]
    if not path.exists() or mutation["old"] not in (source := path.read_text(encoding="utf-8")):
        return "stale", None

    def write(text):
        path.write_text(text, encoding="utf-8")
        Path(cache_from_source(path)).unlink(missing_ok=True)

    write(source.replace(mutation["old"], mutation["new"], 1))
    try:
        code, failed = tested(copy, mutation["tests"], is_compiled(mutation))
    finally:
        write(source)
    return {0: "survived", 1: "caught"}.get(code, "broken"), failed


def main(arguments):
    counts, catchers = Counter(), set()
    parts = [part for part in arguments if part != "--narrow"] or sorted(p.stem for p in LISTS.glob("*.json"))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("overtpoly", "tests", "benchmarks", "models"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        for name in ("pyproject.toml", "setup.py", "README.rst"):
            shutil.copy(ROOT / name, copy)
        for part in parts:
            name, first, stop = [*part.split(":"), "", ""][:3]
            mutations = json.loads((path := LISTS / f"{name}.json").read_text(encoding="utf-8"))
            for index, mutation in list(enumerate(mutations))[int(first or 0) : int(stop or len(mutations))]:
                result, failed = outcome(copy, mutation)
                counts[result] += 1
                if failed:
                    catchers.add(
                        (failed.partition("[")[0] if " " in failed else failed, is_compiled(mutation))
                    )
                    if "--narrow" in arguments:
                        mutation["tests"] = failed.partition("[")[0]
                        path.write_text(json.dumps(mutations, indent=1) + "\n", encoding="utf-8")
                else:
                    print(f"{result}: {name}:{index}: {mutation['file']}: {mutation['old']!r}", flush=True)
        print(dict(counts), flush=True)
        # A test that fails anyway has caught nothing.
        for compiled in (False, True):
            tests = " ".join(sorted(test for test, built in catchers if built == compiled))
            if tests and (result := tested(copy, tests, compiled, 20 * SECONDS))[0] != 0:
                print(f"with no mutation, this does not pass: {result[1] or tests}")
                return 1
    return int(set(counts) != {"caught"})


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
