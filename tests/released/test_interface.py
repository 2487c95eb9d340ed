"""Every call that the released interface allowed is still allowed, and means the same."""

import json
from pathlib import Path

import pytest

from tests.released.interface import describe

RELEASED = json.loads((Path(__file__).parent / "interface.json").read_text(encoding="utf-8"))


def breaks(released, today):
    """What a program may have used of the released parameters, and cannot use today."""
    public = [parameter for parameter in released if not parameter.startswith("_")]
    lost = [parameter for parameter in public if parameter not in today]
    moved = [p for k, p in enumerate(public) if "POSITIONAL" in p and p in today and today.index(p) != k]
    required = [p for p in today if p not in public and len(p.split()) == 2 and "VAR_" not in p]
    return lost + moved + required


def test_every_released_name_and_parameter_is_kept():
    today = describe()
    assert sorted(set(RELEASED) - set(today)) == []
    found = {name: breaks(old, today[name] or []) for name, old in RELEASED.items() if old is not None}
    assert {name: broken for name, broken in found.items() if broken} == {}
    assert [name for name, old in RELEASED.items() if old is None and today[name] is not None] == []


@pytest.mark.parametrize(
    ("today", "count"),
    [
        (["a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY 1", "c KEYWORD_ONLY None"], 0),
        (["a POSITIONAL_OR_KEYWORD"], 1),
        (["a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY 2"], 1),
        (["a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY 1", "c KEYWORD_ONLY"], 1),
        (["c POSITIONAL_OR_KEYWORD 0", "a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY 1"], 1),
    ],
)
def test_a_break_is_noticed(today, count):
    assert len(breaks(["a POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY 1"], today)) == count
