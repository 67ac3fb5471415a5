import math

import pytest

from botorch_ptr import InputError
from botorch_ptr.problem.formulas import Formula

VALUES = {"a": 3, "flow rate": 0.5}


@pytest.mark.parametrize(
    "text, value",
    [
        ("2 * a^2 - 1", 17),
        ("-a ** 2", -9),
        ("sqrt(a + 1) / `flow rate`", 4),
        ("max(a, 1, 2) + min(pi, 4)", 3 + math.pi),
        ("9 ** 9 ** 9 ** 9", math.inf),
    ],
)
def test_arithmetic(text, value):
    assert Formula(text, VALUES)(VALUES) == value


@pytest.mark.parametrize(
    "text",
    [
        "open('x')",
        "a.real",
        "[a]",
        "'a'",
        "a if a else 1",
        "a +",
        "-" * 500 + "a",
        "a+" * 9000,
        "b",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError):
        Formula(text, VALUES)
