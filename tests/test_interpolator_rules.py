"""The rules for SciPy's interpolators are sound, against the interpolators themselves."""

import warnings

import numpy as np
import pytest
from scipy import interpolate

from tests.expressions import HEIGHTS, KNOTS, VARIABLES, find_expression_violations

KINDS = "linear nearest nearest-up previous next zero slinear quadratic cubic".split()
FILLS = ["nan", "(2, -1)", "-inf", "'extrapolate'"]
CONSTRUCTORS = [  # of a table, from the knots x and the values y
    *(f"interp1d(x, y, '{kind}')" for kind in KINDS),
    *(f"interp1d(x, y, '{k}', bounds_error=False, fill_value={f})" for k in KINDS for f in FILLS),
    "interp1d(x, y, 5, bounds_error=False, assume_sorted=True)",
    "interp1d(x, y, bounds_error=False, assume_sorted=True, axis=0)",
    *(
        f"CubicSpline(x, y, bc_type='natural', extrapolate={extrapolate})"
        for extrapolate in (True, False)
    ),
    "CubicSpline(x, y).derivative()",
    "CubicSpline(x, y).antiderivative()",
    "CubicHermiteSpline(x, y, y[::-1])",
    "PchipInterpolator(x, y)",
    "Akima1DInterpolator(x, y)",
    "Akima1DInterpolator(x, y, method='makima', extrapolate=True)",
    *(f"make_interp_spline(x, y, k={k})" for k in (0, 1, 2, 5)),
    *(f"BSpline(x, y[:3], 2, extrapolate={extrapolate})" for extrapolate in (True, False)),
    "BSpline.basis_element(x)",
    "BSpline(np.repeat(x, 4), np.tile(y, 4)[:-4], 3)",
    "BSpline(np.pad(x, 9, 'edge'), np.tile(y, 3)[:14], 9)",
    "PPoly(y[None, 1:], x)",
    "PPoly(np.array([y[1:], y[:-1], y[1:]]), x)",
    "PPoly.from_spline(make_interp_spline(x, y))",
    *(f"UnivariateSpline(x, y, s=1, ext='{mode}')" for mode in ("extrapolate", "zeros", "const")),
    "InterpolatedUnivariateSpline(x, y, k=4).derivative()",
    "LSQUnivariateSpline(x, y, x[2:3], k=2, bbox=[-9, 9])",
]
UNUSUAL_CONSTRUCTORS = [
    "CubicSpline(x, y, extrapolate='periodic')",
    "BSpline(x, y[:3], 2, extrapolate='periodic')",
    "BSpline(np.pad(x, 4, 'edge'), np.tile(y, 2)[:11], 2)",
    "UnivariateSpline(x, y, ext='raise')",
    "BPoly(y[None, 1:], x)",
    "CubicSpline(x, np.array([y, -y]), axis=1)",
]
DATA = {
    "descending": (KNOTS[::-1], HEIGHTS),
    "unsorted": (KNOTS[[0, 3, 1, 2, 4, 5]], HEIGHTS),
    "repeated": (np.array([-2, 0, 0, 1, 3, 3.0]), HEIGHTS),
    "integers": (np.arange(6), np.array([1, 0, 3, 3, -2, 5])),
    "small integers": (np.int8([-120, -100, 100, 110, 120, 127]), np.uint8([1, 0, 3, 3, 200, 5])),
    "float32 knots": (np.float32(KNOTS / 3), HEIGHTS),
    "float32 values": (KNOTS, np.float32(HEIGHTS / 3)),
    "all float32": (np.float32(KNOTS / 3), np.float32(HEIGHTS / 3)),
    "complex": (KNOTS, HEIGHTS + 1j * KNOTS),
    "NaN": (KNOTS, np.where(KNOTS == 0, np.nan, HEIGHTS)),
    "infinite": (KNOTS, np.where(KNOTS == 0, -np.inf, HEIGHTS)),
    "columns": (KNOTS, np.outer(HEIGHTS, KNOTS)),
    "level": (KNOTS, np.full(6, 0.3)),
    "straight": (KNOTS, KNOTS / 3),
    "tiny values": (KNOTS, HEIGHTS * 1e-200),
    "wide": (KNOTS * 1e90, HEIGHTS),
    "uneven": (np.array([-2, 0, 1e-7, 1, 1 + 1e-5, 300]), HEIGHTS),
}


def make_interpolator(constructor, x=KNOTS, y=HEIGHTS):
    with warnings.catch_warnings(action="ignore"):
        return eval(constructor, {**vars(interpolate), **vars(np), "np": np, "x": x, "y": y})


@pytest.mark.parametrize("constructor", CONSTRUCTORS)
def test_bounds_hold_for_every_interpolator_type(constructor, thorough):
    table, violations = make_interpolator(constructor), []
    for a in ["4 * np.sin(x)", "np.log(x)", *(VARIABLES if thorough else ["x"])]:
        must_trace, count = a in ("x", "4 * np.sin(x)"), 100 if thorough else 20
        violations += find_expression_violations(
            "table(a)", a, seed=1, count=count, must_trace=must_trace, table=table
        )
    assert not violations, "\n".join(violations)


@pytest.mark.parametrize("name", DATA)
def test_interpolator_bounds_hold_for_unusual_data(name, thorough):
    violations, (x, y) = [], DATA[name]
    for seed, constructor in enumerate(CONSTRUCTORS + UNUSUAL_CONSTRUCTORS):
        if not thorough and (seed + list(DATA).index(name)) % 8:
            continue
        try:
            table = make_interpolator(constructor, x, y)
        except ValueError, TypeError, np.linalg.LinAlgError:
            continue  # SciPy does not take such data
        for a in ("x", f"{1.2 * abs(x).max()} * np.sin(x)"):
            violations += [
                f"{constructor}: {message}"
                for message in find_expression_violations("f(a)", a, seed=seed, f=table)
            ]
    assert not violations, "\n".join(violations)


@pytest.mark.parametrize("constructor", [*UNUSUAL_CONSTRUCTORS, *CONSTRUCTORS[::13]])
def test_interpolator_bounds_hold_with_call_options(constructor):
    for expression in [
        "f(a)",
        "f(a, 1)",
        "f(a, nu=2)",
        "f(a, extrapolate=False)",
        "f(a, ext=1)",
        "f(x=a)",
    ]:
        assert find_expression_violations(expression, f=make_interpolator(constructor)) == []


class OverriddenPPoly(interpolate.PPoly):
    def _evaluate(self, x, nu, extrapolate, out):
        out[:, 0] = np.sin(9 * x)


class OverriddenSpline(interpolate.CubicSpline):
    def __call__(self, x):
        return super().__call__(2 * x)


def test_bounds_hold_when_interpolator_is_overridden():
    line = interpolate.interp1d(KNOTS, HEIGHTS, bounds_error=False)
    vars(line)["_evaluate"] = np.sin
    for table in (
        OverriddenPPoly(HEIGHTS[None, 1:], KNOTS),
        OverriddenSpline(KNOTS, HEIGHTS),
        line,
    ):
        assert find_expression_violations("table(a)", table=table) == []
