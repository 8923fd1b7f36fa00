"""Check the tracing of library calls, written as expressions, on every type of operand."""

import cmath
import math
import operator
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import interpolate, special, stats

from ars_nb.errors import NotProvedError
from tests.enclosures import find_violations

DATA = np.array([[0.7, -2.0, 4.0], [0.0, 3.0, 1.5]])
KNOTS, HEIGHTS = np.array([-2, -0.5, 0, 1, 1.2, 3.5]), np.array([1, 0, 3, 3, -2, 0.5])
NAMESPACE = dict(
    **dict(np=np, math=math, cmath=cmath, operator=operator, inf=math.inf, nan=math.nan),
    **dict(special=special, stats=stats, interpolate=interpolate),
    **dict(DATA=DATA, ROW=DATA[0], COLUMN=pd.Series(DATA[0]), KNOTS=KNOTS, HEIGHTS=HEIGHTS),
)

# Values of `a` in an expression. The function's argument is a float x, or an int k.
FLOATS = ["x", "1 - 3 * x", "np.log(x)", "np.exp(x)", "-(x * x)", "np.sin(x) + 1.25"]
PYTHON_NUMBERS = [
    "float(x)",
    "float(np.log(x))",
    "float(-np.exp(x))",
    "float(np.sinh(x))",
    "k",
    "k / 20",
]
HUGE_INTEGERS = ["k**7", "-(k**101)", "np.int64(k) * 2**52"]
OTHER_OPERANDS = [
    "x > 1",
    "np.int64(k)",
    "np.array(k % 128, np.int8)[()]",
    "np.array(k % 9, np.uint8)",
]
OTHER_OPERANDS += [
    "np.asarray(x)",
    "x * ROW",
    "np.log(DATA + x)",
    "k * np.arange(3)",
    "ROW < x",
    "[x, 2]",
]
OTHER_OPERANDS += ["x * COLUMN", "np.log(COLUMN + x)", "x * ROW[:0]", "np.float32(ROW)[k % 3]"]
COMPLEXES = ["x + 2j", "float(x) * (1 - 3j)", "np.exp(x) + 1j * ROW", "complex(np.log(x), x)"]
VARIABLES = FLOATS + PYTHON_NUMBERS + HUGE_INTEGERS + OTHER_OPERANDS + COMPLEXES

# Values of `c` in an expression.
CONSTANTS = "-3 -1 0 1 2 -0.5 0.5 2.5 0.0 -0.0 inf -inf nan 1e308 5e-324 True 2j".split()
CONSTANTS += ["np.int64(3)", "np.int8(127)", "np.uint8(2)", "np.True_", "np.float32(0.1)", "ROW"]
CONSTANTS += ["np.float64(-2)", "[1, 0, 2.5]", "np.array([0, 1, 2])", "np.array([])", "COLUMN"]
HUGE_CONSTANTS = ["2**53 + 1", "2**63", "10**30", "10**400"]

SOURCE = """
def use({letter}):
    {start}
        a = {a}
        {statements}
        if np.iscomplexobj(result):
            result = np.{part}(result)
        return np.ravel(np.asarray(result))[{index}] if np.ndim(result) else result
    {end}
"""
EXCEPT_CLAUSES = "\n    ".join(
    f"except {name}: return {-1001.0 - j}"
    for j, name in enumerate(["ValueError", "OverflowError", "ZeroDivisionError", "IndexError"])
)


def find_source_violations(source, names, check_function, must_trace):
    """Check the function `use` in `source`. NotProvedError counts only if `must_trace`."""
    names = {"__name__": "use", **NAMESPACE, **names}
    exec(source, names)
    try:
        with warnings.catch_warnings(action="ignore"):
            return check_function(names["use"])
    except NotProvedError as error:
        return [f"refused: {error}"] if must_trace else []


def find_expression_violations(
    expression, a="x", c="2.5", *, seed=0, count=40, must_trace=False, **names
):
    """Return the bound violations of `expression`, which statements and "; " may precede.

    NotProvedError counts only if `must_trace`. With an odd `seed`, each exception maps to a value.
    """
    *steps, last = expression.split("; ")
    is_discrete, is_guarded = "k" in compile(a, "", "eval").co_names, seed % 2
    source = SOURCE.format(
        letter="k" if is_discrete else "x",
        start="try:" if is_guarded else "if True:",
        end=EXCEPT_CLAUSES if is_guarded else "",
        a=a,
        statements="; ".join([f"c = {c}", *steps, f"result = {last}"]),
        part=["real", "imag"][seed // 2 % 2],
        index=[-1, 0][seed // 4 % 2],
    )
    check_function = partial(
        find_violations, seed=seed, count=count, is_discrete=is_discrete, must_bound=must_trace
    )
    violations = find_source_violations(source, names, check_function, must_trace)
    return [
        f"{expression} with a = {a}, c = {c}, seed {seed}: {message}" for message in violations[:1]
    ]
