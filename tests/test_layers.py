"""Imports run one way, and each part keeps its private names to itself."""

import ast
import graphlib
import re
import sys
from collections import defaultdict
from pathlib import Path

import pytest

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
FOREIGN = {"_print"}  # SymPy's printers are extended through it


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


def private_uses(sources):
    """Each place in ``{module: text}`` that uses a private name which only other parts of the package define.

    A use is an attribute, a keyword, an imported name, or the string that ``getattr`` or ``vars()[...]`` is
    given. Overriding a private method of a base class counts as defining it.
    """
    defined, used = defaultdict(set), []
    for module, text in sources.items():
        part = module.split(".")[0]
        for node in ast.walk(ast.parse(text)):
            match node:
                case (
                    ast.FunctionDef(name=name)
                    | ast.ClassDef(name=name)
                    | ast.arg(arg=name)
                    | ast.Name(id=name, ctx=ast.Store())
                    | ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name, ctx=ast.Store())
                ):
                    defined[name].add(part)
                case (
                    ast.Attribute(attr=name)
                    | ast.keyword(arg=str(name))
                    | ast.alias(name=name)
                    | ast.Call(
                        func=ast.Name(id="getattr" | "setattr" | "hasattr"),
                        args=[_, ast.Constant(str(name)), *_],
                    )
                    | ast.Subscript(value=ast.Call(func=ast.Name(id="vars")), slice=ast.Constant(str(name)))
                ):
                    if re.fullmatch(r"_[a-zA-Z]\w*", name) and name not in FOREIGN:
                        used.append((part, name, f"{module}:{node.lineno} {name}"))
    return sorted(place for part, name, place in used if defined[name] and part not in defined[name])


def test_no_part_uses_what_is_private_to_another():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}
    assert private_uses({module: path.read_text(encoding="utf-8") for module, path in paths.items()}) == []


@pytest.mark.parametrize(
    "use",
    [
        "tube._runs",
        "tube._runs = 1",
        "self._runs",
        "Tube(_runs=1)",
        "getattr(tube, '_runs', 0)",
        "from a import _runs",
    ],
)
def test_a_use_of_a_private_name_is_noticed(use):
    owner = {"a.tube": "class Tube:\n    _runs: int = 0"}
    assert private_uses(owner | {"b.user": use}) == ["b.user:1 _runs"]
    assert private_uses(owner | {"a.user": use}) == []


def test_the_training_of_the_models_needs_nothing_from_the_benchmarks():
    for path in (Path(__file__).parents[1] / "models").glob("*.py"):
        assert not re.search(r"^\s*(from|import) benchmarks", path.read_text(encoding="utf-8"), re.MULTILINE)
