"""Imports run one way."""

import ast
import graphlib
import re
import sys
from pathlib import Path

import overtpoly

ROOT = Path(overtpoly.__file__).parent
# Each part may import only from the rows above its own.
LAYERS = [
    ["_arrays", "_errors", "_version"],
    ["_checks", "_files", "_job", "_kernel", "_labels"],
    ["_graph"],
    ["_controller", "_enclosures", "_regions", "_sets"],
    ["_loop"],
    ["_plotting"],
    ["_results"],
    ["_milp", "_step"],
    ["_search"],
    ["_reachability"],
    ["_verification"],
    ["_system"],
    ["systems"],
    ["__init__"],
    ["_command"],
    ["__main__"],
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
CORE = {
    "numpy",
    "scipy",
    "sympy",
    "onnx",
    "shapely",
    "matplotlib",
    "mpl_toolkits",
    "contourpy",
    "tqdm",
}
HOMES = {"pyscipopt": "_milp.scip.", "control": "_system.interop", "distributed": "_command."}
HOMES |= dict.fromkeys(["torch", "onnxscript", "stable_baselines3", "gymnasium"], "_controller.rl.")


def imports():
    """Pairs of a module of the package and a module that it imports, anywhere in its text."""
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}
    for module, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                for alias in node.names:
                    whole = f"{node.module}.{alias.name}"
                    yield module, whole if whole.removeprefix("overtpoly.") in modules else node.module


def internal():
    for module, target in imports():
        if target.split(".")[0] == "overtpoly":
            yield module, target.partition(".")[2] or "__init__"


def test_parts_import_only_from_lower_layers():
    pairs = {(module.split(".")[0], target.split(".")[0]) for module, target in internal()}
    assert [(part, used) for part, used in pairs if part != used and RANK[used] >= RANK[part]] == []


def test_modules_form_no_cycle():
    sorter = graphlib.TopologicalSorter()
    for module, target in internal():
        sorter.add(module, *{target} - {module})
    assert len(list(sorter.static_order())) > len(RANK)


def test_other_packages_are_core_requirements_or_stay_in_their_one_place():
    for module, target in imports():
        package = target.split(".")[0]
        if package not in {"overtpoly", *CORE, *sys.stdlib_module_names}:
            assert module.startswith(HOMES[package]), (module, package)


def test_the_training_of_the_models_needs_nothing_from_the_benchmarks():
    for path in (Path(__file__).parents[1] / "models").glob("*.py"):
        assert not re.search(r"^\s*(from|import) benchmarks", path.read_text(encoding="utf-8"), re.MULTILINE)
