"""`Distribution` against SciPy and closed forms, over generated locations and scales."""

import math
import pickle
from functools import cache
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import ars_nb
from ars_nb import Distribution
from ars_nb.distribution.quantiles import build_quantile_table

from .distributions import (
    POSITIVE,
    Mixture,
    assert_fits_cdf,
    gamma,
    make_untraceable,
    normal,
    warnings_as_errors,
)

pytestmark = warnings_as_errors
U = np.sort(np.random.default_rng(0).random(4000))
TAILS = 10.0 ** -np.arange(2, 31)
with_and_without_proof = pytest.mark.parametrize(
    "is_traceable", [True, False], ids=["proved", "black box"]
)
with_seeds = pytest.mark.parametrize("seed", range(2))


def make_untraceable_discrete(function):
    """Wrap `function` so that it cannot be traced, and also accepts integers."""
    return lambda x: make_untraceable(function)(x + 0.0)


def draw_log_uniform(rng, low, high):
    return 10 ** rng.uniform(low, high)


# Each family returns a log-density, its domain, the expected distribution, and init for a search.
def make_shifted_normal(rng):
    scale = draw_log_uniform(rng, -6, 6)
    location = scale * rng.uniform(-1e3, 1e3)
    return lambda x: normal((x - location) / scale), None, stats.norm(location, scale), None


def make_pole_at_zero(rng):
    k, scale = rng.uniform(0.15, 0.9), draw_log_uniform(rng, -5, 5)
    return lambda x: (k - 1) * np.log(x) - x / scale, POSITIVE, stats.gamma(k, 0, scale), None


def make_poles_at_bounds(rng):
    (a, b), low, width = rng.uniform(0.4, 0.9, 2), rng.uniform(-5, 5), rng.uniform(1, 9)
    low, high = np.round([low * 64, (low + width) * 64]) / 64  # so that their difference is exact

    def logpdf(x):
        return (a - 1) * np.log(x - low) + (b - 1) * np.log(high - x)

    return logpdf, (low, high), stats.beta(a, b, low, high - low), None


def make_interior_pole(rng):
    k, location = rng.uniform(0.5, 0.9), rng.uniform(-3, 3)

    def logpdf(x):
        return (k - 1) * np.log(np.abs(x - location)) - np.abs(x - location)

    return logpdf, None, stats.dgamma(k, location), None


def make_laplace(rng):
    scale = draw_log_uniform(rng, -3, 3)
    location = scale * rng.uniform(-20, 20)
    return lambda x: -np.abs(x - location) / scale, None, stats.laplace(location, scale), None


def make_histogram(edges, heights):
    def logpdf(x):
        height = heights[0] + 0 * x
        for edge, next_height in zip(edges[1:-1], heights[1:], strict=True):
            height = np.where(x < edge, height, next_height)
        return np.log(height)

    expected = stats.rv_histogram((heights, edges), density=True)
    return logpdf, (edges[0], edges[-1]), expected, None


def make_jumps(rng):
    return make_histogram(np.cumsum(rng.uniform(0.2, 2, 6)) - 3, rng.uniform(0.1, 5, 5))


def make_gaps(rng):
    return make_histogram(
        np.cumsum(rng.uniform(0.5, 2, 6)) - 3, rng.uniform(1, 5, 5) * [1, 0, 1, 0, 1]
    )


def make_narrow_mode(rng):
    location, width, weight = (
        rng.uniform(20, 500),
        draw_log_uniform(rng, -4, -2),
        rng.uniform(0.1, 3),
    )

    def logpdf(x):
        return np.logaddexp(normal(x), normal((x - location) / width) + np.log(weight / width))

    expected = Mixture(stats.norm(), stats.norm(location, width), weights=[1, weight])
    return logpdf, None, expected, [0, location]


def make_student(rng):
    df, scale = rng.uniform(0.5, 4), draw_log_uniform(rng, -3, 3)

    def logpdf(x):
        return -(df + 1) / 2 * np.log1p((x / scale) ** 2 / df)

    return logpdf, None, stats.t(df, 0, scale), None


def make_log_logistic(rng):
    c = rng.uniform(0.4, 3)

    def logpdf(x):
        return -np.log(x) - 2 * np.logaddexp(c / 2 * np.log(x), -c / 2 * np.log(x))

    expected = SimpleNamespace(cdf=lambda x: 1 / (1 + x**-c), sf=lambda x: 1 / (1 + x**c))
    return logpdf, POSITIVE, expected, None


def make_tiny_scale(rng):
    k, scale = rng.uniform(2, 30), draw_log_uniform(rng, -40, -15)
    return lambda x: (k - 1) * np.log(x) - x / scale, POSITIVE, stats.gamma(k, 0, scale), None


WITH_TAILS = [
    make_shifted_normal,
    make_pole_at_zero,
    make_interior_pole,
    make_laplace,
    make_student,
    make_log_logistic,
    make_tiny_scale,
]
FAMILIES = [*WITH_TAILS, make_poles_at_bounds, make_jumps, make_gaps, make_narrow_mode]


@cache
def generate_distribution(family, seed, is_traceable):
    logpdf, domain, expected, init = family(np.random.default_rng([seed, FAMILIES.index(family)]))
    if is_traceable:
        return Distribution(logpdf, domain=domain), expected
    return Distribution(make_untraceable(logpdf), domain=domain, init=init), expected


def list_adjacent_floats(centres, count):
    """Return the sorted floats within `count` ulps of `centres`."""
    bits = np.asarray(centres, dtype=float).view(np.int64)[:, None] + np.arange(-count, count)
    return np.unique(bits).view(float)


@with_and_without_proof
@with_seeds
@pytest.mark.parametrize("family", FAMILIES)
def test_cdf_and_quantiles_have_ten_digits(family, seed, is_traceable):
    distribution, expected = generate_distribution(family, seed, is_traceable)
    assert distribution.accuracy == 1e-10
    if family is not make_poles_at_bounds:  # a strong one has mass within one float, and no proof
        assert distribution.is_proved == is_traceable
    x = distribution.ppf(U)
    assert_allclose(distribution.cdf(x), expected.cdf(x), rtol=0, atol=1e-10)
    assert_allclose(distribution.sf(x), 1 - expected.cdf(x), rtol=0, atol=1e-10)
    for quantiles in (
        x,
        distribution.isf(1 - U),
    ):  # beside a pole, one float can hold more than 1e-10
        below, above = (expected.cdf(np.nextafter(quantiles, end)) for end in (-np.inf, np.inf))
        assert np.max(np.maximum(below - U, U - above)) < 1e-10


@with_and_without_proof
@with_seeds
@pytest.mark.parametrize("family", WITH_TAILS)
def test_both_tails_have_six_digits(family, seed, is_traceable):
    distribution, expected = generate_distribution(family, seed, is_traceable)
    low, high = distribution.ppf(TAILS), distribution.isf(TAILS)
    assert_allclose([expected.cdf(low), expected.sf(high)], [TAILS, TAILS], rtol=1e-6)
    exact = np.array([expected.cdf(low), expected.sf(high)])
    assert_allclose([distribution.cdf(low), distribution.sf(high)], exact, rtol=1e-6)
    assert_allclose(
        [distribution.logcdf(low), distribution.logsf(high)], np.log(exact), rtol=0, atol=1e-6
    )
    assert_allclose(
        [distribution.logsf(low), distribution.logcdf(high)], np.log1p(-exact), rtol=1e-6
    )


@pytest.mark.parametrize("c", np.linspace(0.4, 1, 7).round(1))
def test_sf_is_accurate_for_heavy_tail_without_proof(c):
    def logpdf(x):
        return (c - 1) * np.log(x) - 2 * np.log1p(x**c)

    distribution, x = Distribution(logpdf, domain=POSITIVE, prove=False), np.geomspace(1, 1e30, 200)
    assert_allclose(distribution.sf(x), 1 / (1 + x**c), rtol=1e-6)


@with_and_without_proof
@pytest.mark.parametrize("family", FAMILIES)
def test_quantiles_are_monotone_on_adjacent_floats(family, is_traceable):
    distribution, _ = generate_distribution(family, 0, is_traceable)
    levels = list_adjacent_floats(np.r_[U[::4], TAILS, 1 - TAILS[:12], 0.5], 50)
    assert np.diff(distribution.ppf(levels)).min() >= 0
    assert np.diff(distribution.isf(levels)).max() <= 0


@with_and_without_proof
@with_seeds
def test_quantiles_avoid_gaps_in_support(seed, is_traceable):
    distribution, expected = generate_distribution(make_gaps, seed, is_traceable)
    grid = np.linspace(*expected.support(), 200)
    inside = grid[1:-1][expected.pdf(grid[1:-1]) == 0]
    levels = np.unique([expected.cdf(inside), distribution.cdf(inside), distribution.sf(inside)])
    levels = np.r_[U, list_adjacent_floats(levels, 200), levels - 1e-12, levels + 1e-12]
    for x in (distribution.ppf(levels), distribution.isf(levels)):  # an end of the gap is not in it
        beside = expected.pdf(np.nextafter(x, -np.inf)) + expected.pdf(np.nextafter(x, np.inf))
        assert_array_equal(x[beside == 0], [])
    assert np.ptp(distribution.cdf(inside[expected.cdf(inside) == expected.cdf(inside[0])])) == 0


@with_and_without_proof
@pytest.mark.parametrize(
    "family", [make_shifted_normal, make_pole_at_zero, make_laplace, make_tiny_scale]
)
def test_summary_statistics_match_scipy(family, is_traceable):
    distribution, expected = generate_distribution(family, 0, is_traceable)
    size = expected.std()
    assert_allclose(distribution.mean(), expected.mean(), rtol=0, atol=1e-7 * size)
    assert_allclose([distribution.var(), distribution.std()], [size**2, size], rtol=1e-7)
    assert_allclose(distribution.moment(3), expected.moment(3), rtol=1e-7)
    assert_allclose(distribution.stats("sk"), expected.stats("sk"), rtol=1e-6, atol=1e-6)
    assert_allclose(distribution.entropy(), expected.entropy(), rtol=0, atol=1e-7)
    assert_allclose(distribution.interval(0.8), expected.interval(0.8), rtol=0, atol=1e-7 * size)
    assert_allclose(distribution.median(), expected.median(), rtol=0, atol=1e-7 * size)
    assert_allclose(distribution.pdf(expected.ppf(U)), expected.pdf(expected.ppf(U)), rtol=1e-9)


@pytest.fixture(scope="module")
def gamma_3():
    return Distribution(gamma, domain=POSITIVE)


@pytest.mark.parametrize("seed", range(5))
def test_expect_matches_closed_form_over_range(gamma_3, seed):
    a, b = np.sort(np.random.default_rng(seed).uniform(0, 15, 2))
    probability, first, second = (stats.gamma(k).sf(a) - stats.gamma(k).sf(b) for k in (3, 4, 5))
    assert_allclose(gamma_3.expect(lb=a, ub=b), 3 * first, rtol=1e-7)
    given = gamma_3.expect(np.square, lb=a, ub=b, conditional=True)
    assert_allclose(given, 12 * second / probability, rtol=1e-7)
    assert_allclose(gamma_3.expect(ub=b), 3 * stats.gamma(4).cdf(b), rtol=1e-7)
    far = 3 * stats.gamma(4).sf(4 * b) / stats.gamma(3).sf(4 * b)
    assert_allclose(gamma_3.expect(lb=4 * b, conditional=True), far, rtol=1e-7)


def test_expect_matches_closed_form_for_custom_functions(gamma_3):
    assert_allclose(gamma_3.log_norm, np.log(2), atol=1e-10)
    assert_allclose(gamma_3.expect(math.log), special.digamma(3), rtol=1e-7)
    assert_allclose(gamma_3.expect(np.cos), ((1 - 1j) ** -3).real, rtol=1e-7)
    assert_allclose(gamma_3.expect(lambda x: np.exp(x / 2)), 8, rtol=1e-7)
    assert_allclose(gamma_3.expect(lambda x: x > 2.5), stats.gamma(3).sf(2.5), rtol=1e-7)
    assert gamma_3.expect(lb=-2, ub=-1) == 0
    assert np.isnan(gamma_3.expect(lb=-2, ub=-1, conditional=True))
    assert not np.isfinite(gamma_3.expect(lambda x: x**-3.0))


@with_and_without_proof
@pytest.mark.parametrize("index", [0.7, 1, 1.3, 2, 2.5, 3, 3.4])
def test_pareto_moments_are_finite_only_below_tail_index(index, is_traceable):
    def logpdf(x):
        return -(index + 1) * np.log(x)

    distribution = Distribution(
        logpdf if is_traceable else make_untraceable(logpdf), domain=(1, None)
    )
    exact = [index / (index - n) if n < index else np.inf for n in range(5)]
    assert_allclose([distribution.moment(n) for n in range(5)], exact, rtol=1e-7)
    assert_allclose(
        distribution.var(), exact[2] - exact[1] ** 2 if index > 2 else np.inf, rtol=1e-7
    )


def test_mean_is_nan_when_both_tails_diverge():
    distribution = Distribution(lambda x: -np.log1p((x - 2) ** 2))
    assert np.isnan(distribution.mean()) and distribution.moment(2) == np.inf
    assert_allclose(distribution.entropy(), np.log(4 * np.pi), rtol=1e-7)


def make_poisson(rng):
    mean = draw_log_uniform(rng, -1, 3.5)
    return lambda k: k * np.log(mean) - special.gammaln(k + 1), (0, None), stats.poisson(mean)


def make_binomial(rng):
    n, p = int(rng.integers(1, 500)), rng.uniform(0.05, 0.95)

    def logpmf(k):
        return k * special.logit(p) - special.gammaln(k + 1) - special.gammaln(n - k + 1)

    return logpmf, (0, n), stats.binom(n, p)


def make_wide_geometric(rng):
    p = draw_log_uniform(rng, -7, -4)
    return lambda k: k * np.log1p(-p), (1, None), stats.geom(p)


def make_discrete_laplace(rng):
    rate, location = draw_log_uniform(rng, -3, 0), int(rng.integers(-500, 500))
    return lambda k: -rate * np.abs(k - location), None, stats.dlaplace(rate, location)


@with_and_without_proof
@with_seeds
@pytest.mark.parametrize(
    "family", [make_poisson, make_binomial, make_wide_geometric, make_discrete_laplace]
)
def test_distribution_matches_scipy_when_discrete(family, seed, is_traceable):
    logpmf, domain, expected = family(np.random.default_rng(seed))
    distribution = Distribution(
        logpmf if is_traceable else make_untraceable_discrete(logpmf), domain=domain, discrete=True
    )
    k = expected.ppf(U[::10])
    assert_array_equal(distribution.ppf(U[::10]), k)
    assert_array_equal(distribution.isf(1 - U[::10]), k)
    assert_allclose(
        [distribution.cdf(k), distribution.cdf(k + 0.9)], [expected.cdf(k)] * 2, rtol=0, atol=1e-10
    )
    assert_allclose(distribution.logpmf(k), expected.logpmf(k), rtol=0, atol=1e-9)
    assert_allclose(distribution.stats(), expected.stats(), rtol=1e-7)
    assert distribution.support() == expected.support() and not distribution.pmf(k + 0.5).any()
    assert_array_equal(distribution.ppf(distribution.cdf(k)), k)  # a tie goes to the lesser value
    assert_array_equal(distribution.isf(distribution.sf(k)), k)


@with_seeds
def test_log_norm_includes_low_narrow_mode_when_proved(seed):
    rng = np.random.default_rng(seed)
    location, (height, width) = rng.uniform(-1.5, 1.5), 10 ** rng.uniform([-2, -7], [0.5, -4])

    def pdf(x):
        return np.exp(-x * x / 2) + height * np.exp(-(((x - location) / width) ** 2) / 2)

    exact = np.log(2 * np.pi) / 2 + np.log1p(height * width)
    assert_allclose(Distribution(pdf=pdf, prove=True).log_norm, exact, rtol=0, atol=1e-10)


@with_and_without_proof
@with_seeds
def test_cdf_is_accurate_when_domain_barely_crosses_zero(seed, is_traceable):
    low, high = 10 ** np.random.default_rng(seed).uniform([-9, -1], [-3, 3]) * [-1, 1]
    distribution = Distribution(lambda x: 0 * x, domain=(low, high), prove=is_traceable)
    assert_allclose(distribution.cdf([low / 4, high]), [0.75 * low / (low - high), 1], rtol=1e-6)


@pytest.mark.parametrize("n", [2, 6, 10, 49, 1000])
def test_discrete_ppf_returns_lower_value_on_exact_tie(n):
    die, faces = Distribution(lambda k: 0 * k, domain=(1, n), discrete=True), np.arange(1, n + 1)
    assert_array_equal(die.ppf(faces / n), faces)
    assert_array_equal(die.ppf(faces[:-1] / n + 1e-9), faces[1:])
    assert_allclose(die.entropy(), np.log(n), rtol=1e-7)
    assert_allclose(die.expect(lb=1, ub=2, conditional=True), 1.5, rtol=1e-7)


@with_and_without_proof
@pytest.mark.parametrize("power", [1.5, 2, 2.8, 4.2])
def test_discrete_distribution_matches_zeta_when_tail_is_heavy(power, is_traceable):
    def logpmf(k):
        return -power * np.log(k)

    distribution = Distribution(
        logpmf if is_traceable else make_untraceable_discrete(logpmf),
        domain=(1, None),
        discrete=True,
    )
    k = np.floor(np.geomspace(1, 1e9, 60))
    above = special.zeta(power, k + 1) / special.zeta(power)
    assert_allclose(distribution.sf(k), above, rtol=1e-6)
    assert_allclose(distribution.cdf(k), 1 - above, rtol=0, atol=1e-10)
    mean = special.zeta(power - 1) / special.zeta(power) if power > 2 else np.inf
    assert_allclose(distribution.mean(), mean, rtol=1e-7)


@with_seeds
def test_discrete_distribution_matches_scipy_when_support_has_gaps(seed):
    rng = np.random.default_rng(seed)
    masses, k = rng.random(60) * (rng.random(60) < 0.4), np.arange(60)
    distribution = Distribution(pdf=lambda j: masses[np.intp(j)], domain=(0, 59), discrete=True)
    expected = stats.rv_discrete(values=(k, masses / masses.sum()))
    assert_allclose(distribution.cdf(k), expected.cdf(k), rtol=0, atol=1e-10)
    assert_array_equal(distribution.ppf(U), expected.ppf(U))
    assert_array_equal(distribution.ppf(distribution.cdf(k[masses > 0])), k[masses > 0])
    assert distribution.support() == tuple(k[masses > 0][[0, -1]])


@pytest.fixture(scope="module", params=["continuous", "discrete"])
def bounded_pair(request):
    if request.param == "continuous":
        return Distribution(pdf=lambda x: (x - 1) * (4 - x), domain=(1, 4)), stats.beta(2, 2, 1, 3)
    return Distribution(lambda k: 0 * k, domain=(1, 7), discrete=True), stats.randint(1, 8)


@pytest.mark.parametrize(
    "values",
    [
        0.3,
        2,
        np.nan,
        [],
        np.zeros((2, 0)),
        np.array(0.7),
        [[-np.inf, -1, 0, 0.3, 1], [2.5, 4, 9, np.inf, np.nan]],
    ],
    ids=["float", "int", "nan", "empty", "no columns", "no axes", "outside"],
)
def test_methods_follow_scipy_conventions_on_edge_inputs(bounded_pair, values):
    distribution, expected = bounded_pair
    density = "pdf" if hasattr(expected, "logpdf") else "pmf"
    for name in ("cdf", "sf", "logcdf", "logsf", "ppf", "isf", density):
        with np.errstate(all="ignore"):
            exact = getattr(expected, name)(values)
        actual = getattr(distribution, name)(values)
        assert np.shape(actual) == np.shape(exact) and np.isscalar(actual) == np.isscalar(exact)
        assert_allclose(actual, exact, atol=1e-9, err_msg=name)
    assert getattr(distribution, "log" + density)(-3) == -np.inf
    assert not hasattr(distribution, {"pdf": "pmf", "pmf": "pdf"}[density])


def test_error_names_argument_when_invalid(gamma_3):
    with pytest.raises(ars_nb.SamplingError, match="confidence = 95"):
        gamma_3.interval(95)
    with pytest.raises(ars_nb.SamplingError, match="order = 1.5"):
        gamma_3.moment(1.5)
    with pytest.raises(ars_nb.SamplingError, match="one plain variable"):
        Distribution(lambda x: -x @ x, domain=[(None, None)] * 2)


def test_rvs_and_sample_fit_cdf_when_continuous(gamma_3):
    assert_fits_cdf(gamma_3.rvs(50_000, random_state=1), stats.gamma(3).cdf)
    assert_fits_cdf(gamma_3.sample(50_000, rng=1), stats.gamma(3).cdf)
    assert gamma_3.rvs((2, 3)).shape == gamma_3.sample((2, 3)).shape == (2, 3)
    assert isinstance(gamma_3.rvs(), float) and isinstance(gamma_3.sample(), float)
    uniforms = np.random.default_rng(5).random(100)
    assert_allclose(stats.gamma(3).cdf(gamma_3.rvs(100, random_state=5)), uniforms, atol=1e-10)


def test_rvs_and_sample_fit_pmf_when_discrete():
    distribution = Distribution(lambda k: np.log(k), domain=(1, 6), discrete=True)
    for k in (distribution.rvs(21_000, random_state=1), distribution.sample(21_000, rng=1)):
        assert stats.chisquare(np.bincount(k)[1:], 1000 * np.arange(1, 7)).pvalue > 1e-6
    assert isinstance(distribution.rvs(), int)


@pytest.mark.parametrize("is_used", [False, True], ids=["fresh", "used"])
def test_distribution_is_unchanged_after_pickling(is_used):
    distribution = Distribution(gamma, domain=POSITIVE)
    if is_used:
        distribution.ppf(0.5), distribution.sample(10, rng=1)
    copy = pickle.loads(pickle.dumps(distribution))
    assert_array_equal(copy.ppf(U), distribution.ppf(U))
    assert_allclose([copy.mean(), copy.pdf(1)], [3, np.exp(-1) / 2], rtol=1e-7)
    assert_fits_cdf(copy.sample(5000, rng=2), stats.gamma(3).cdf)


def test_kstest_and_probplot_accept_distribution(gamma_3):
    expected = stats.gamma(3)
    x = expected.rvs(500, random_state=1)
    assert_allclose(stats.kstest(x, gamma_3.cdf), stats.kstest(x, expected.cdf), rtol=1e-6)
    assert_allclose(
        stats.probplot(x, dist=gamma_3)[0], stats.probplot(x, dist=expected)[0], rtol=1e-6
    )


def test_repr_shows_quartiles_and_density_outline(gamma_3):
    page = gamma_3._repr_html_()
    quartiles = ", ".join(f"{x:.6g}" for x in stats.gamma(3).ppf([0.25, 0.5, 0.75]))
    assert quartiles in page and quartiles in repr(gamma_3) and "by a proof" in page
    outline = ElementTree.fromstring(page[page.index("<svg") :])[0].get("d")
    assert outline.count("H") > 20 and "nan" not in outline


def test_repr_html_escapes_user_exception_text():
    def logpdf(x):
        if not isinstance(x, float | np.ndarray) or np.asarray(x).dtype != float:
            raise TypeError("<b>floats</b> only")
        return make_untraceable(normal)(x)

    page = Distribution(logpdf)._repr_html_()
    assert "by a search" in page and "<b>floats" not in page


def test_distribution_warns_and_reports_accuracy_when_float32():
    with pytest.warns(ars_nb.SamplingWarning, match="float64"):
        distribution = Distribution(make_untraceable(lambda x: normal(np.float32(x))))
    error = np.abs(stats.norm.cdf(distribution.ppf(U)) - U).max()
    assert 1e-10 < error < distribution.accuracy < 1e-5


def test_queries_make_no_evaluations_after_setup():
    calls = []

    def voigt(x):  # a normal plus a Cauchy
        calls.append(x := float(x))

        def integrand(t):
            return math.exp(-t * t / 2) / (1 + (x - t) * (x - t))

        return integrate.quad(integrand, -10, 10, epsabs=0, epsrel=1e-12)[0]

    distribution = Distribution(pdf=voigt)
    setup_count = len(calls)
    x = distribution.ppf(U)
    (
        distribution.isf(TAILS),
        distribution.cdf(x),
        distribution.rvs(10_000, random_state=1),
        distribution.interval(0.9),
    )
    assert len(calls) == setup_count < 15_000
    exact = [0.5 + integrate.quad(special.voigt_profile, 0, end, (1, 1))[0] for end in x[50::300]]
    assert_allclose(exact, U[50::300], rtol=0, atol=1e-10)


@with_and_without_proof
@pytest.mark.parametrize(
    ("function", "keyword", "options"),
    [
        (lambda x: 0 * x, "logpdf", {}),
        (lambda x: x, "logpdf", {"domain": POSITIVE}),
        (lambda x: -np.log(x), "logpdf", {"domain": (1, None)}),
        (lambda x: -1.5 * np.log(x), "logpdf", {"domain": (0, 1)}),
        (lambda k: -np.log(k), "logpdf", {"domain": (1, None), "discrete": True}),
        (lambda x: 0 * x, "pdf", {"domain": (0, 1)}),
        (np.sin, "pdf", {"domain": (0, 5)}),
        (lambda x: np.nan * x, "logpdf", {}),
        (normal, "logpdf", {"domain": (2, 1)}),
        (normal, "logpdf", {"domain": (0, 1), "init": 7}),
    ],
    ids="flat rising 1/x pole harmonic zero negative nan backwards outside".split(),
)
def test_distribution_raises_same_error_type_as_sample(function, keyword, options, is_traceable):
    options = {
        keyword: function if is_traceable else make_untraceable_discrete(function),
        **options,
    }
    with pytest.raises(ars_nb.SamplingError) as caught:
        ars_nb.sample(size=100, rng=1, **options)
    with pytest.raises(caught.type):
        Distribution(**options)


def test_prove_option_requires_or_disables_proof():
    with pytest.raises(ars_nb.NotProvedError):
        Distribution(make_untraceable(normal), prove=True)
    assert not Distribution(normal, prove=False).is_proved


SCALAR_CASES = {
    "normal": {"logpdf": normal},
    "pole": {"logpdf": lambda x: -0.7 * np.log(x) - x, "domain": POSITIVE},
    "narrow": {"logpdf": lambda x: normal((x + 3e6) / 1e-4)},
    "discrete": {"logpdf": lambda k: -abs(k) / 3000, "discrete": True},
}


@pytest.mark.parametrize("name", SCALAR_CASES)
def test_scalar_query_equals_array_query(name):
    distribution = Distribution(**SCALAR_CASES[name])
    q = np.r_[U[::40], TAILS[::4], 1 - TAILS[:14], 0, 1, -1, np.nan]
    x = np.r_[distribution.ppf(q), distribution.isf(TAILS[::4]), -np.inf, np.inf]
    for methods, values in [(("ppf", "isf"), q), (("cdf", "sf", "logcdf", "logsf"), x)]:
        for method in (getattr(distribution, method_name) for method_name in methods):
            scalars = [method(value) for value in values.tolist()]
            assert {type(scalar) for scalar in scalars} == {np.float64}
            assert_array_equal(scalars, method(values))
    assert distribution.cdf(2) == distribution.cdf(np.int8(2)) == distribution.cdf([2.0])[0]
    assert distribution.rvs(random_state=1) == distribution.rvs(1, random_state=1)[0]


@pytest.mark.parametrize("expected", [stats.norm(), stats.t(3), stats.gamma(0.4), stats.beta(2, 5)])
@pytest.mark.parametrize("method", ["ppf", "isf"])
def test_quantiles_are_independent_of_earlier_queries(expected, method):
    compute_quantiles = getattr(Distribution(expected), method)
    tails = np.geomspace(2.0**-24, 0.5, 500)
    q = np.append(tails, 1 - tails)
    before = compute_quantiles(q)
    far_quantile = compute_quantiles(1e-12)
    assert_array_equal(compute_quantiles(q), before)
    compute_tails = expected.cdf if method == "ppf" else expected.sf
    assert_allclose(compute_tails(np.append(before, far_quantile)), [*q, 1e-12], rtol=1e-6)


def test_quantile_table_is_small_and_accurate_when_density_jumps_from_zero():
    distribution = Distribution(lambda x: np.where(x > 1.3, -x, -np.inf))
    q = np.geomspace(1e-30, 0.5, 1000)
    errors = np.abs(distribution.ppf(q) - (1.3 - np.log1p(-q)))
    assert np.all(errors <= np.minimum(1e-6 * q, 1e-10) + 4 * math.ulp(1.3))
    assert len(build_quantile_table(distribution.cumulative, 1).sums) < 1000


def test_discrete_quantiles_match_scipy_when_pieces_span_many_integers():
    expected, q = stats.geom(1e-5), np.random.default_rng(1).random(20_000)
    distribution = Distribution(lambda k: k * np.log1p(-1e-5), domain=(1, None), discrete=True)
    for size in (50, len(q)):
        assert_array_equal(distribution.ppf(q[:size]), expected.ppf(q[:size]))
        assert_array_equal(distribution.isf(q[:size]), expected.isf(q[:size]))


def test_expect_accepts_ufunc_when_discrete_tail_exceeds_int64():
    distribution = Distribution(lambda k: -2.5 * np.log(k), domain=(1, None), discrete=True)
    assert_allclose(distribution.expect(np.sqrt), special.zeta(2) / special.zeta(2.5), rtol=1e-7)


@pytest.mark.parametrize("location, scale", [(2.459e6, 0.01), (-1e-20, 1e-27), (1e30, 1e22)])
def test_summaries_distinguish_quartiles_when_density_is_narrow(location, scale):
    distribution = Distribution(lambda x: normal((x - location) / scale))
    draws = ars_nb.Draws({"x": distribution.ppf((np.arange(4000) + 0.5) / 4000)})
    row = dict(distribution._make_summary().rows)["quartiles"]
    for cells in (row.split(", "), draws.summary().rows[1][4:7]):
        standardised = (np.array(cells, dtype=float) - location) / scale
        assert_allclose(standardised, stats.norm.ppf([0.25, 0.5, 0.75]), atol=0.01)
