"""The checks of users' arguments."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

from overtpoly._checks import choice, real_array, real_number, whole_number
from overtpoly._errors import InputError, InputTypeError


def test_numbers_of_every_kind_are_accepted():
    assert whole_number(np.int8(3), "n", least=3, most=3) == 3
    assert [real_number(v, "dt") for v in (Fraction(1, 2), np.float32(0.5), sp.S.Half)] == [0.5] * 3
    assert real_array([1, Fraction(1, 2), np.inf], "a", finite=False).tolist() == [1, 0.5, np.inf]
    assert choice("b", "mode", ("a", "b")) == "b"


@pytest.mark.parametrize(
    ("check", "values"),
    [
        (whole_number, [True, 2.0, "2", None]),
        (real_number, [True, "1", 1j, sp.I, sp.Symbol("a"), [1.0]]),
        (real_array, [None, ["1"], [1j], [[1], [1, 2]], [10**400], np.array([1], dtype="m8[s]")]),
    ],
)
def test_the_wrong_kind_of_object_is_refused(check, values):
    for value in values:
        with pytest.raises(InputTypeError, match="gain must be"):
            check(value, "gain")


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, sp.oo, 10**400, Fraction(1, 10**400)], ids=type)
def test_a_positive_number_is_finite_and_positive_as_a_float(value):
    with pytest.raises(InputError, match="dt must be a finite positive"):
        real_number(value, "dt", positive=True)


def test_a_bad_value_is_named():
    with pytest.raises(InputError, match="n must be at least 1"):
        whole_number(0, "n", least=1)
    with pytest.raises(InputError, match="past the limit of 1,000"):
        whole_number(1001, "n", most=1000)
    with pytest.raises(InputError, match=r"a\[1, 0\] is nan"):
        real_array([[1], [np.nan]], "a", finite=False)
    with pytest.raises(InputError, match="mode must be 0 or 1, not True"):
        choice(True, "mode", (0, 1))
