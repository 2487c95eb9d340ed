import ast
import dataclasses
import inspect
import re
import subprocess
import sys
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import pytest

import overtpoly as op

OBJECTS = {name: getattr(op, name) for name in op.__all__ if name != "__version__"}
OBJECTS |= {f"systems.{name}": getattr(op.systems, name) for name in op.systems.__all__}
CLASSES = [name for name, value in OBJECTS.items() if inspect.isclass(value)]


def documented_attributes(cls):
    """The names that are assigned in the class's body and followed by a string, as Sphinx reads them."""
    names = set()
    for statement, following in pairwise(ast.parse(inspect.getsource(cls)).body[0].body):
        if isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant):
            targets = getattr(statement, "targets", [getattr(statement, "target", None)])
            names |= {target.id for target in targets if isinstance(target, ast.Name)}
    return names


def undocumented(cls):
    """Public members that no docstring of the class or a base describes, as a member or a parameter."""
    members, documented = set(), set()
    for base in cls.__mro__:
        if base.__module__.startswith(("overtpoly", cls.__module__)):
            members |= {*vars(base), *inspect.get_annotations(base)}
            documented |= documented_attributes(base)
            documented |= set(
                re.findall(r"^(\w+)\n    \S", inspect.cleandoc(base.__doc__ or ""), re.MULTILINE)
            )
            for name, member in vars(base).items():
                member = getattr(member, "__func__", member)
                if isinstance(member, property | cached_property) or inspect.isfunction(member):
                    documented |= {name} if member.__doc__ else set()
    return sorted(name for name in members - documented if not name.startswith("_"))


def modules_loaded_by(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return set(done.stderr.split())


def test_the_lazy_names_are_those_that_type_checkers_see():
    stub = ast.parse(Path(op.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    exported = [alias.name for node in stub.body for alias in node.names if alias.asname == alias.name]
    assert sorted(exported) == op.__all__ == dir(op)
    assert {"Box", "systems", "OvertPolyError", "__version__"} < set(exported)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'Tub'"):
        _ = op.Tub


@pytest.mark.parametrize("name", OBJECTS)
def test_each_name_has_its_own_docstring(name):
    text = OBJECTS[name].__doc__
    assert text
    assert not text.startswith(f"{name}(")  # what dataclass() makes up


@pytest.mark.parametrize("name", CLASSES)
def test_each_public_member_has_a_docstring(name):
    assert undocumented(OBJECTS[name]) == []


@dataclasses.dataclass
class Careless:
    told: int
    """A docstring."""
    untold: int

    def method(self):
        return self.told


def test_a_missing_docstring_is_noticed():
    assert undocumented(Careless) == ["method", "untold"]


def test_the_reference_lists_each_name():
    page = (Path(__file__).parents[1] / "docs" / "api.rst").read_text(encoding="utf-8")
    assert set(OBJECTS) <= set(re.findall(r"^\.\. auto\w+:: overtpoly\.([\w.]+)", page, re.MULTILINE))


@pytest.mark.parametrize(
    "code",
    [
        "import overtpoly",
        "import runpy; sys.argv[1:] = ['--help']; runpy.run_module('overtpoly', run_name='__main__')",
    ],
)
def test_importing_and_asking_for_help_load_nothing_heavy(code):
    loaded = modules_loaded_by(code)
    assert "overtpoly" in loaded
    assert not loaded & {"numpy", "scipy", "sympy", "matplotlib", "onnx", "pyscipopt", "shapely"}


def test_analysis_loads_no_matplotlib():
    loaded = modules_loaded_by(
        "import overtpoly as op; s = op.systems.Pendulum(); str(s.verify()); str(s.reach(op.Concrete()))"
    )
    assert "sympy" in loaded
    assert "matplotlib" not in loaded
