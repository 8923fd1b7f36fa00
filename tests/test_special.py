"""The rules for Bessel functions and the Faddeeva function, against SciPy's own values."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from scipy import special

from ars_nb.interval import special_functions
from ars_nb.interval.enclosures import Enclosure, divide, make_constant, make_variable, multiply
from ars_nb.interval.intervals import Interval
from ars_nb.interval.special_functions import BESSEL_RULES
from tests.enclosures import FLOAT_MAX, FLOAT_MIN, make_random_cells, sample_cell_points

WITH_ORDER = ["jv", "spherical_jn", "iv", "ive", "kv", "kve", "kn"]
ORDERS = [0, 1, 2, 3, 7, 40, 200, 1000, -1, -2, -41, 0.5, 1.5, -0.5, -0.3, -0.99, 1e-19, 1e-3]
ORDERS += [0.3, 2.3, 1 - 1e-15, 2 + 1e-9, 49.9, 85.7, 300.2, -1.5, -0.9999, 1e-310, 1e5, np.nan]
WIDTHS = [0, 5e-324, 1e-300, 1e-30, 1e-9, 1e-5, 0.05, 1, 6, 29, 40, 1e4, 1e8, 1e160, 1e308]
WIDTHS += [np.inf, -0.0, -1, np.nan]
EDGES = np.array(
    [0, 5e-324, 1e-310, 1e-304, 1e-154, 1, 30, 700, 2e9, 1e17, 1e154, FLOAT_MAX, np.inf]
)


@pytest.fixture(autouse=True)
def ignore_float_errors():
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def seeds(thorough):
    return range(10 if thorough else 1)


def wofz(x, y):
    x, y = np.broadcast_arrays(x, y)
    return special.wofz(np.stack([x, y], axis=-1).astype(float).view(complex)[..., 0])


RULES = {name: (rule, getattr(special, name)) for name, rule in BESSEL_RULES.items()} | {
    "erfcx": (special_functions.erfcx, special.erfcx),
    "dawsn": (special_functions.dawsn, special.dawsn),
    "real": (
        lambda x, y: special_functions.enclose_faddeeva(x, y)[0],
        lambda x, y: wofz(x, y).real,
    ),
    "imag": (
        lambda x, y: special_functions.enclose_faddeeva(x, y)[1],
        lambda x, y: wofz(x, y).imag,
    ),
    "voigt_profile": (special_functions.voigt_profile, special.voigt_profile),
}
UNARY = [name for name in RULES if name not in [*WITH_ORDER, "real", "imag", "voigt_profile"]]


def enclose_constant(value):
    return make_constant(np.asarray(value, float)[()])


def enclose_cell(left, right):
    left, right = np.asarray(left, float)[()], np.asarray(right, float)[()]
    return make_variable(left, right, right - left)


def make_test_cells(rng, count=300):
    """Return random cells, cells where the functions curve, and all cells between EDGES."""
    left, right = make_random_cells(rng, count)
    start = rng.choice([-1, 1, 1], count) * 10 ** rng.uniform(-2, rng.choice([1.6, 4, 10], count))
    stop = start + np.abs(start) * 10 ** rng.uniform(-7, 0.5, count)
    edges = np.r_[-EDGES[::-1], EDGES]
    first, last = (edges[indices] for indices in np.triu_indices(len(edges)))
    return np.r_[left, start, first], np.r_[right, stop, last]


def sample_points(rng, left, right):
    inner = np.clip([left, right], -FLOAT_MAX / 2, FLOAT_MAX / 2)
    x = np.r_[sample_cell_points(rng, *inner), [rng.choice(EDGES, len(left)) for _ in range(2)]]
    return np.r_[[left, right], np.where((left < x) & (x < right), x, left)]


def find_violations(enclosure, h, x, left, right):
    """Return messages for the values `h` at `x` that violate `enclosure`, with no tolerance."""
    low, high = enclosure.value.low, enclosure.value.high
    is_outside = ~((low <= h) & (h <= high)) & ~np.isnan(h)
    is_outside |= (h == 0) & np.where(np.signbit(h), ~np.signbit(low), np.signbit(high))
    run, rise = (x[:, None] - x) / (right - left), h[:, None] - h
    lines = np.array([enclosure.slope.low * run, enclosure.slope.high * run])
    slack = (
        enclosure.noise + 1e-14 * np.abs(lines).max(axis=0) + FLOAT_MIN * enclosure.slope.magnitude
    )
    is_steep = (rise < lines.min(axis=0) - slack) | (rise > lines.max(axis=0) + slack)
    masks = {"value": is_outside, "NaN": np.isnan(h) & ~enclosure.may_be_nan}
    low, high = np.broadcast_to(low, left.shape), np.broadcast_to(high, left.shape)
    return [
        f"{kind}: {h[i, j]} at {x[i, j]} on [{left[j]}, {right[j]}], bounds {low[j]}, {high[j]}"
        for kind, is_violation in (masks | {"slope": is_steep.any(axis=0)}).items()
        for i, j in np.argwhere(is_violation)[:2]
    ]


def find_rule_violations(name, before, after, left, right, rng):
    """Return the violations of rule `name`, with constant arguments `before` and `after` x."""
    rule, function = RULES[name]
    x = sample_points(rng, left, right)
    enclosure = rule(
        *map(enclose_constant, before), enclose_cell(left, right), *map(enclose_constant, after)
    )
    h = function(*before, x, *after)
    return [
        f"{before} {after} {message}" for message in find_violations(enclosure, h, x, left, right)
    ]


def make_transition_cells(function):
    """Return a fine cover of the floats, with tiny cells where `function` becomes 0, inf or NaN."""
    grid = np.unique(np.r_[np.geomspace(5e-324, 1e308, 1500), np.geomspace(0.1, 3000, 600)])

    def kind(x):
        h = function(x)
        return (h == 0) + 2 * np.isinf(h) + 3 * np.isnan(h)

    classes = kind(grid)
    index = np.flatnonzero(np.diff(classes))
    low, high = grid[index].view(np.int64), grid[index + 1].view(np.int64)
    while np.any(high - low > 1):
        middle = low + (high - low) // 2
        is_same = kind(middle.view(float)) == classes[index]
        low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
    steps = np.r_[1:9, 4 ** np.arange(2, 25)]
    near = np.maximum(low[:, None] + np.r_[-steps, 0, steps], 0).view(float)
    grid = np.unique(np.r_[grid, near[np.isfinite(near)]])
    return np.r_[grid[:-1], grid[:-3]], np.r_[grid[1:], grid[3:]]


def get_orders(name):
    if name in ("kn", "spherical_jn"):  # SciPy warns about the others
        return [v for v in ORDERS if v % 1 == 0 and v <= 1000]
    return ORDERS


@pytest.mark.parametrize("name", UNARY)
def test_bounds_hold_for_unary_functions(name, seeds):
    for rng in map(np.random.default_rng, seeds):
        for cells in (make_test_cells(rng, 2000), make_transition_cells(RULES[name][1])):
            assert find_rule_violations(name, [], [], *cells, rng) == []


@pytest.mark.parametrize("name", WITH_ORDER)
def test_bessel_bounds_hold_for_edge_case_orders(name, seeds):
    for rng in map(np.random.default_rng, seeds):
        for v in get_orders(name):
            assert find_rule_violations(name, [v], [], *make_test_cells(rng), rng) == []


@pytest.mark.parametrize("name", WITH_ORDER)
def test_bessel_bounds_hold_where_scipy_underflows_or_fails(name, thorough):
    rng = np.random.default_rng(0)
    extra_orders = [*range(4, 100, 3), *rng.integers(100, 1000, 20)]
    extra_orders += [] if name in ("kn", "spherical_jn") else [*10 ** rng.uniform(-3, 3, 60)]
    for v in (
        get_orders(name) + extra_orders if thorough else [*get_orders(name)[::3], 97, 553, 673]
    ):
        cells = make_transition_cells(partial(RULES[name][1], v))
        assert find_rule_violations(name, [v], [], *cells, rng) == []


@pytest.mark.parametrize("name", WITH_ORDER)
def test_bessel_bounds_hold_for_array_of_orders(name, seeds):
    for rng in map(np.random.default_rng, seeds):
        left, right = make_test_cells(rng, 2000)
        v = rng.choice([-1, 1, 1], len(left)) * 10 ** rng.uniform(-2, 3, len(left))
        v = np.where((rng.random(len(left)) < 0.4) | (name in ("kn", "spherical_jn")), v // 1, v)
        x = sample_points(rng, left, right)
        enclosure = BESSEL_RULES[name](enclose_constant(v), enclose_cell(left, right))
        assert find_violations(enclosure, RULES[name][1](v, x), x, left, right) == []


@pytest.mark.parametrize("name", WITH_ORDER)
def test_orders_broadcast_against_cells(name):
    v, left = np.array([[0], [3], [np.nan]]), np.array([1.0, 2.0])
    value = BESSEL_RULES[name](enclose_constant(v), enclose_cell(left, left + 1e-6)).value
    np.testing.assert_allclose(value.high[:2], RULES[name][1](v[:2], left), rtol=1e-4)
    assert np.all(value.high[2] == np.inf)


@pytest.mark.parametrize(
    "name, order",
    [*((name, enclose_cell(1, 2)) for name in WITH_ORDER)]
    + [
        ("kn", enclose_constant(1.5)),
        ("spherical_jn", enclose_constant(1.5)),
        ("spherical_jn", enclose_constant(-1)),
    ],
)
def test_bessel_enclosure_is_unbounded_for_unsupported_orders(name, order):
    enclosure = BESSEL_RULES[name](order, enclose_cell(1, 2))
    assert (enclosure.value.low, enclosure.value.high, enclosure.may_be_nan) == (
        -np.inf,
        np.inf,
        True,
    )


@pytest.mark.parametrize("name", ["real", "imag"])
def test_wofz_bounds_hold_for_constant_imaginary_part(name, seeds):
    for rng in map(np.random.default_rng, seeds):
        for y in [*WIDTHS, *10 ** rng.uniform(-12, 3, 10)]:
            for cells in (
                make_test_cells(rng),
                make_transition_cells(partial(RULES[name][1], y=y)),
            ):
                assert find_rule_violations(name, [], [y], *cells, rng) == []


def test_voigt_bounds_hold_for_constant_widths(seeds):
    for rng in map(np.random.default_rng, seeds):
        pairs = [pair for width in WIDTHS for pair in [(0, width), (width, 0), (width, 1)]]
        for pair in [*pairs, *rng.choice(WIDTHS, (30, 2)), *10 ** rng.uniform(-3, 2, (10, 2))]:
            assert find_rule_violations("voigt_profile", [], pair, *make_test_cells(rng), rng) == []


@pytest.mark.parametrize("name, count", [("real", 2), ("imag", 2), ("voigt_profile", 3)])
def test_bounds_hold_when_any_argument_varies(name, count, seeds):
    """Each argument is a constant, a multiple of x, or a constant over x."""
    rule, function = RULES[name]
    for rng in map(np.random.default_rng, seeds):
        for _ in range(40):
            left, right = make_test_cells(rng)
            x, a, bounds, values = (
                sample_points(rng, left, right),
                enclose_cell(left, right),
                [],
                [],
            )
            for kind in rng.integers(3, size=count):
                c = 10 ** (rng.choice([1, 3, 20, 300], len(left)) * rng.uniform(-1, 1, len(left)))
                c[rng.random(len(left)) < 0.1] = 0
                bounds.append(
                    [
                        enclose_constant(c),
                        multiply(enclose_constant(c), a),
                        divide(enclose_constant(c), a),
                    ][kind]
                )
                values.append([c + np.zeros_like(x), c * x, c / x][kind])
            assert find_violations(rule(*bounds), function(*values), x, left, right) == []


CALLS = [(name, [], []) for name in UNARY] + [
    (name, [v], []) for name in WITH_ORDER for v in (0, 3)
]
CALLS += [(name, [v], []) for name in ("iv", "ive", "kv", "kve") for v in (-0.75, 0.5, 20.3)]
CALLS += [("jv", [0.5], []), ("jv", [-3], []), ("jv", [20.3], [])]
CALLS += [(name, [], [y]) for name in ("real", "imag") for y in (1e-5, 1, 50)]
CALLS += [("voigt_profile", [], pair) for pair in [(1, 1), (0, 1), (9, 0), (1e-5, 1e-5)]]


@pytest.mark.parametrize("name, before, after", CALLS, ids=str)
def test_bounds_are_tight_to_second_order(name, before, after):
    rule, function = RULES[name]
    left = np.geomspace(0.01, 100, 60)
    size = np.abs([function(*before, left * factor, *after) for factor in (1, 1.01)]).max(axis=0)
    if name == "imag":  # its bounds are in proportion to all of w
        size = np.abs(wofz(left, *after))
    for relative_width in (1e-3, 1e-5):
        enclosure = rule(
            *map(enclose_constant, before),
            enclose_cell(left, left * (1 + relative_width)),
            *map(enclose_constant, after),
        )
        change = relative_width * (5 + left + np.abs(before).sum())
        assert np.all(enclosure.value.high - enclosure.value.low < 20 * change * size)
        assert np.all(enclosure.slope.high - enclosure.slope.low < 50 * change**2 * size)
        assert np.all(enclosure.noise < 1e-9 * size) and not np.any(enclosure.may_be_nan)


@pytest.mark.parametrize(
    "name, before, after, max_magnitude",
    [
        *((name, [], [], 2e-77) for name in ("j0", "j1", "i0e", "i1e", "k0e", "k1e")),
        *((name, [], [], 1e-154) for name in ("erfcx", "dawsn")),
        *((name, [2.5], [], 1e-4) for name in ("ive", "kve")),
        ("jv", [2.5], [], 1e-77),
        ("spherical_jn", [1], [], 2e-154),
        ("kv", [2.5], [], 0),
        ("k1", [], [], 0),
        ("real", [], [1], 1e-308),
        ("imag", [], [1], 2e-154),
        ("voigt_profile", [], [1, 1], 1e-308),
        ("voigt_profile", [], [1, 0], 0),
    ],
    ids=str,
)
def test_far_tails_are_bounded(name, before, after, max_magnitude):
    enclosure = RULES[name][0](
        *map(enclose_constant, before), enclose_cell(1e154, 1e308), *map(enclose_constant, after)
    )
    assert enclosure.value.magnitude <= max_magnitude


@pytest.mark.parametrize("name", ["i0e", "i1e", "k0e", "k1e", "erfcx", "dawsn"])
def test_rounding_error_is_relatively_small_for_large_arguments(name):
    x = np.geomspace(1, 1e300, 301)
    enclosure = RULES[name][0](enclose_cell(x, x))
    assert np.all(enclosure.noise < 1e-10 * enclosure.value.low)


def test_j1_over_x_is_bounded_near_zero():
    left = np.geomspace(1e-300, 0.1, 300)
    a = enclose_cell(left, 1.01 * left)
    value = divide(BESSEL_RULES["j1"](a), a).value
    assert np.all((0.49 < value.low) & (value.high < 0.51))


@pytest.mark.parametrize("varying_index", [1, 2])
def test_voigt_tail_bounds_are_tight_when_width_varies(varying_index):
    x = np.geomspace(1e-7, 1e3, 50)
    arguments = [enclose_constant(x), enclose_constant(1e-5), enclose_constant(1e-5)]
    arguments[varying_index] = enclose_cell(1e-5, 1.001e-5)
    value = special_functions.voigt_profile(*arguments).value
    assert np.all(value.high < 1.02 * value.low)


def test_argument_rounding_error_propagates_to_result():
    noisy_argument = Enclosure(
        Interval(np.float64(2), np.float64(2)), enclose_cell(2, 2).slope, 1e-6, np.False_
    )
    for name, count in [("j0", 1), ("i0e", 1), ("real", 2), ("imag", 2), ("voigt_profile", 3)]:
        rule, function = RULES[name]
        for step in np.eye(count):
            enclosure = rule(
                *(noisy_argument if is_noisy else enclose_constant(2) for is_noisy in step)
            )
            assert enclosure.noise > 0.99 * abs(
                function(*2 + 1e-6 * step) - function(*2 + 0 * step)
            )


def test_bounds_check_fails_when_rule_is_broken(monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(
        special_functions, "bound_log_derivative", lambda x, *_: Interval(-2 * x.high, -2 * x.low)
    )
    assert "slope" in find_rule_violations("real", [], [1], *make_test_cells(rng), rng)[0]
    monkeypatch.setattr(special_functions, "RELATIVE_ERROR", 0.0)
    monkeypatch.setattr(special_functions, "BESSEL_ACCURACY", -1e-3)
    assert "value" in find_rule_violations("j0", [], [], *make_test_cells(rng), rng)[0]


def test_importing_the_rules_does_not_load_scipy():
    code = (
        "import sys, ars_nb.interval.special_functions; assert 'scipy.special' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
