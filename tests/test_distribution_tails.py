"""The far tails of a `Distribution`, and functions that cannot be computed there."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from ars_nb import Distribution, SamplingError

from .distributions import POSITIVE, gamma, normal, warnings_as_errors

pytestmark = warnings_as_errors
with_and_without_proof = pytest.mark.parametrize("prove", [None, False], ids=["proof", "search"])
PROBABILITIES = np.geomspace(1e-300, 1e-20, 57)
CONTINUOUS = {
    "normal": ({"logpdf": normal}, stats.norm()),
    "shifted": ({"logpdf": lambda x: normal(x - 20)}, stats.norm(20)),
    "cauchy": ({"logpdf": lambda x: -np.log1p(x * x)}, stats.cauchy()),
    "gumbel": ({"logpdf": lambda x: -x - np.exp(-x)}, stats.gumbel_r()),
    "gamma": ({"logpdf": gamma, "domain": POSITIVE}, stats.gamma(3)),
    "lognormal": ({"logpdf": lambda x: normal(np.log(x)) - np.log(x)}, stats.lognorm(1)),
    "normal pdf": ({"pdf": lambda x: np.exp(normal(x))}, stats.norm()),
    "gamma pdf": ({"pdf": lambda x: x**4 * np.exp(-x), "domain": POSITIVE}, stats.gamma(5)),
}


def rice_pdf(x):
    return x * np.exp(-(x * x + 24**2) / 2) * special.i0(24 * x)


@with_and_without_proof
@pytest.mark.parametrize("name", CONTINUOUS)
def test_tails_and_quantiles_have_six_digits(name, prove):
    options, expected = CONTINUOUS[name]
    distribution, q = Distribution(**options, prove=prove), PROBABILITIES
    low, high = expected.ppf(q), expected.isf(q)
    assert_allclose([distribution.cdf(low), distribution.sf(high)], [q, q], rtol=1e-6)
    assert_allclose([distribution.logsf(low), distribution.logcdf(high)], [-q, -q], rtol=1e-6)
    assert_allclose([distribution.ppf(q), distribution.isf(q)], [low, high], rtol=1e-6)
    assert_allclose(distribution.ppf(1 - 2.0**-52), expected.isf(2.0**-52), rtol=1e-6)


@with_and_without_proof
def test_log_tails_are_accurate_below_smallest_float(prove):
    distribution, x = Distribution(normal, prove=prove), np.geomspace(12, 1e150, 2000)
    assert_allclose(distribution.logsf(x), stats.norm.logsf(x), rtol=1e-8)
    assert_allclose(distribution.logcdf(-x), stats.norm.logsf(x), rtol=1e-8)


@with_and_without_proof
def test_tails_are_accurate_near_finite_bounds(prove):
    distribution = Distribution(
        lambda x: 2 * np.log(x) + 3 * np.log1p(-x), domain=(0, 1), prove=prove
    )
    x = np.array([1e-20, 1e-80, 1e-300, 1e-320])
    assert_allclose(distribution.logcdf(x), np.log(20) + 3 * np.log(x), rtol=1e-8)
    distance = 2.0 ** -np.arange(35, 54)
    assert_allclose(distribution.sf(1 - distance), 15 * distance**4, rtol=1e-6)


@with_and_without_proof
@pytest.mark.parametrize("domain", [(1, 2), (0, 9)], ids=["bounds", "jumps"])
def test_far_quantiles_stay_inside_the_support(domain, prove):
    distribution = Distribution(pdf=lambda x: 1.0 * (1 <= x <= 2), domain=domain, prove=prove)
    quantiles = np.array([distribution.ppf(PROBABILITIES), distribution.isf(PROBABILITIES)])
    assert np.abs(quantiles - [[1], [2]]).max() < 1e-15
    assert_array_equal(distribution.logcdf([0.5, 3]), [-np.inf, 0])


def test_cdf_is_accurate_at_subnormal_x():
    distribution = Distribution(lambda x: -0.975 * np.log(x) - x, domain=POSITIVE)
    x = np.array([1e-306, 1e-320])
    assert_allclose(distribution.cdf(x), x**0.025 / special.gamma(1.025), rtol=1e-6)
    assert distribution.ppf(1e-50) == 0


@with_and_without_proof
def test_poisson_far_tails_match_summed_pmf(prove):
    distribution = Distribution(
        lambda k: k * np.log(2000) - special.gammaln(k + 1),
        domain=POSITIVE,
        discrete=True,
        prove=prove,
    )
    k = np.arange(9000)
    log_masses = stats.poisson(2000).logpmf(k)
    log_cdf, log_sf = (
        np.logaddexp.accumulate(log_masses),
        np.logaddexp.accumulate(log_masses[:0:-1])[::-1],
    )
    assert_allclose(distribution.logcdf(k[:1800]), log_cdf[:1800], rtol=1e-8)
    assert_allclose(distribution.logsf(k[2200:8000:7]), log_sf[2200:8000:7], rtol=1e-8)
    levels = np.log(PROBABILITIES)
    assert_array_equal(distribution.ppf(PROBABILITIES), log_cdf.searchsorted(levels))
    assert_array_equal(distribution.isf(PROBABILITIES), (-log_sf).searchsorted(-levels))
    assert_array_equal(distribution.ppf(distribution.cdf(k[700:1800])), k[700:1800])
    assert_array_equal(distribution.isf(distribution.sf(k[2200:3800])), k[2200:3800])


def test_zipf_tail_is_accurate_beyond_exact_integers():
    distribution = Distribution(lambda k: -3 * np.log(k), domain=(1, None), discrete=True)
    k = np.array([1e15, 1e18, 1e100])
    assert_allclose(distribution.sf(k), special.zeta(3, k + 1) / special.zeta(3), rtol=1e-6)


def test_results_are_monotone_across_tail_junctions():
    distribution, offsets = Distribution(normal), np.linspace(-1e-7, 1e-7, 2001)
    for x in (stats.norm.isf(1e-31), -special.ndtri_exp(-750)):
        assert np.diff(distribution.logsf(x + offsets)).max() <= 0
    for q in (1e-31 * (1 + offsets), 1 - 2.0**-24 * (1 + 10 * offsets[::-1])):
        assert np.diff(distribution.ppf(q)).min() >= 0


def test_results_do_not_depend_on_earlier_queries_or_pickling():
    fresh, used, x = Distribution(normal), Distribution(normal), [14, 30, 50]
    used.logsf([1e4, 45]), used.isf(1e-200)
    for distribution in (used, pickle.loads(pickle.dumps(used))):
        assert_array_equal(distribution.logsf(x), fresh.logsf(x))


def test_logsf_makes_few_calls_for_many_far_points():
    calls = []

    def logpdf(x):
        calls.append(1)
        return normal(x)

    distribution, x = (
        Distribution(logpdf, vectorized=True, prove=False),
        np.geomspace(12, 1e4, 10_000),
    )
    calls.clear()
    assert_allclose(distribution.logsf(x), stats.norm.logsf(x), rtol=1e-8)
    assert len(calls) < 300


def test_a_proof_finds_a_mode_in_a_far_tail():
    distribution = Distribution(pdf=lambda x: stats.norm.pdf(x) + 1e-60 * stats.norm.pdf(x, 100))
    assert_allclose(distribution.sf([20, 50, 100]), [1e-60, 1e-60, 5e-61], rtol=1e-6)


@with_and_without_proof
def test_tail_is_not_extrapolated_past_support(prove):
    distribution = Distribution(lambda x: np.where(x < 20, normal(x), -np.inf), prove=prove)
    assert_allclose(distribution.sf(19.9), stats.norm.sf(19.9) - stats.norm.sf(20), rtol=1e-6)
    assert distribution.logsf(20.01) == distribution.logpdf(20.01) == -np.inf
    assert distribution.support() == (-np.inf, 20)


@with_and_without_proof
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"pdf": lambda x: np.exp(normal(x))}, "underflows"),
        ({"logpdf": lambda x: np.log(np.exp(normal(x)))}, "underflows"),
        ({"logpdf": lambda x: -np.log(np.exp(x * x / 2))}, "overflows"),
        ({"logpdf": lambda x: np.where(np.abs(x) < 38, normal(x), np.nan)}, "returns NaN"),
    ],
)
def test_result_is_accurate_or_raises_past_cutoff(options, reason, prove):
    distribution, x = Distribution(**options, prove=prove), np.linspace(30, 60, 301)
    assert_allclose(distribution.sf(x), np.exp(stats.norm.logsf(x)), rtol=1e-6, atol=1e-322)
    assert_allclose(distribution.pdf(x), np.exp(stats.norm.logpdf(x)), rtol=1e-6, atol=1e-322)
    for method in (distribution.logsf, distribution.logpdf):
        with pytest.raises(SamplingError, match=f"x = 500 is unknown, since the function {reason}"):
            method(500)
    with pytest.raises(SamplingError, match=reason):
        distribution.expect(lb=500, conditional=True)


@pytest.mark.parametrize("domain", [POSITIVE, (0, 40), (0, 100)])
def test_distribution_raises_when_probability_lies_past_overflow(domain):
    with pytest.raises(SamplingError, match="1e-08 of the probability .* overflows past x = 29.5"):
        Distribution(pdf=rice_pdf, domain=domain)


def test_distribution_raises_when_probability_lies_past_underflow():
    with pytest.raises(SamplingError, match="of the probability .* underflows"):
        Distribution(pdf=lambda x: 1e-300 * np.exp(normal(x)))


def test_sf_is_accurate_near_overflow():
    distribution = Distribution(
        lambda x: np.log(x * special.i0(22 * x)) - x * x / 2, domain=POSITIVE
    )
    x = np.linspace(25, 32.5, 31)  # the function overflows past 32.1
    assert_allclose(distribution.sf(x), stats.ncx2.sf(x * x, 2, 22**2), rtol=1e-6)


def test_discrete_sf_is_accurate_until_overflow_error():
    distribution = Distribution(
        pdf=lambda k: 3.0**k / math.factorial(k), domain=POSITIVE, discrete=True
    )
    assert_allclose(distribution.sf([50, 169]), stats.poisson(3).sf([50, 169]), rtol=1e-6)
    with pytest.raises(SamplingError, match="overflows past x = 170"):
        distribution.logsf(1000)


def test_logpdf_raises_when_pdf_underflows_between_modes():
    distribution = Distribution(pdf=lambda x: stats.norm.pdf(x) + stats.norm.pdf(x, 100))
    assert distribution.pdf(50) == 0
    with pytest.raises(SamplingError, match="x = 50 is unknown"):
        distribution.logpdf(50)


def test_pdf_returns_limit_at_removable_singularity():
    distribution = Distribution(pdf=lambda x: np.sin(x) / x, domain=(-2, 2))
    assert_allclose(distribution.pdf(0), 0.5 / special.sici(2)[0], rtol=1e-9)


@with_and_without_proof
def test_expect_is_accurate_in_far_tail(prove):
    distribution = Distribution(normal, prove=prove)
    for bound in (14, 50, 300):
        expected = np.sqrt(2 / np.pi) / special.erfcx(bound / np.sqrt(2))
        assert_allclose(distribution.expect(lb=bound, conditional=True), expected, rtol=1e-8)
    assert_allclose(distribution.expect(ub=-20), -stats.norm.pdf(20), rtol=1e-7)
    assert_allclose(distribution.expect(lambda x: x > 30), stats.norm.sf(30), rtol=1e-6)


def test_moment_is_accurate_when_dominated_by_far_tail():
    distribution = Distribution(pdf=stats.lognorm(5).pdf, domain=POSITIVE, prove=False)
    assert_allclose(distribution.moment(3), np.exp(4.5 * 25), rtol=1e-7)
    # A thousandth of this one lies past the underflow.
    assert_allclose(distribution.moment(6), np.exp(18 * 25), rtol=1e-7)
    with pytest.raises(SamplingError, match="underflows"):
        Distribution(pdf=lambda x: 1e-250 * np.exp(-x), domain=POSITIVE).moment(160)


@pytest.mark.parametrize("scale", [1e-200, 1e100, 1e200])
def test_central_moments_are_accurate_at_extreme_scales(scale):
    distribution = Distribution(lambda x: normal(x / scale))
    assert_allclose(distribution.std(), scale, rtol=1e-7)
    assert_allclose(distribution.stats("sk"), [0, 0], atol=1e-7)


def test_expect_raises_when_integral_cannot_be_computed():
    distribution = Distribution(normal)
    with pytest.raises(SamplingError, match="estimated relative error"):
        distribution.expect(lambda x: (x - 1) ** -2.0)
    with pytest.raises(SamplingError, match="func overflows"):
        distribution.expect(lambda x: np.exp(30 * x))
    with pytest.raises(SamplingError, match="lb = 2 is greater than ub = 1"):
        distribution.expect(lb=2, ub=1)
    with pytest.raises(SamplingError, match="decays too slowly"):
        Distribution(lambda x: -2 * np.log(x) - np.log(np.log(x)), domain=(3, None)).mean()


def test_power_law_tail_is_extrapolated_past_subnormal_values():
    distribution = Distribution(lambda x: np.log(x**-1.5), domain=(1, None))
    assert_allclose(distribution.sf([1e210, 1e300]), [1e-105, 1e-150], rtol=1e-6)
    assert distribution.mean() == np.inf


def test_cdf_is_accurate_when_pole_is_infinite_before_bound():
    expected = stats.rdist(1.6)
    assert_allclose(Distribution(expected).cdf(0.9), expected.cdf(0.9), rtol=1e-9)


def test_far_tail_is_accurate_with_large_additive_constant():
    distribution = Distribution(lambda x: normal(x) - 1e5)
    assert_allclose(distribution.sf(stats.norm.isf(PROBABILITIES)), PROBABILITIES, rtol=1e-6)


def test_logcdf_is_minus_infinity_when_it_overflows():
    distribution = Distribution(lambda x: -2 * np.log(x) - 1 / x, domain=POSITIVE)
    assert_allclose(distribution.logcdf([1e-5, 1e-200, 1e-310]), [-1e5, -1e200, -np.inf], rtol=1e-8)


@pytest.mark.parametrize("rate", [3, 0.07, 0.05, 0.001])
@pytest.mark.parametrize("side", [-1, 1])
def test_log_tail_is_accurate_at_scattered_far_integers(rate, side):
    distribution = Distribution(lambda k: -rate * abs(k), discrete=True)
    setup_evals, rng = distribution.n_evals, np.random.default_rng(1)
    k = np.floor(1000 / rate + np.cumsum(10 ** rng.uniform(0, 5, 200)))
    actual = distribution.logsf(k) if side > 0 else distribution.logcdf(-k - 1)
    assert_allclose(actual, -rate * (k + 1) - np.log1p(np.exp(-rate)), rtol=1e-8)
    assert distribution.n_evals - setup_evals < 100_000


def test_far_discrete_tail_includes_mode_after_steep_terms():
    def logpmf(k):
        return np.logaddexp(-2.0 * k, -2500 - (k - 3000.0) ** 2 / 50)

    k, support = np.array([900, 1240, 1260, 2990, 3100]), np.arange(4000)
    expected = [special.logsumexp(logpmf(support[start + 1 :])) for start in k]
    distribution = Distribution(logpmf, domain=(0, 3999), discrete=True)
    assert_allclose(distribution.logsf(k) + distribution.log_norm, expected, rtol=1e-8)
