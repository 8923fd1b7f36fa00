"""Edges that float64 causes, and faint poles and tails, through every method."""

import math

import numba
import numpy as np
import pytest
from scipy import integrate, special, stats

import ars_nb

DRAW_COUNT = 3000
METHODS = {
    "proof": ars_nb.sample,
    "search": lambda *args, **options: ars_nb.sample(*args, prove=False, **options),
    "weights": ars_nb.importance_sample,
}
EXACT_METHODS = ["proof", "search"]


def add_normal_axes(logpdf, dim, domain=None):
    """The arguments for `logpdf` on the first of `dim` axes, with standard normals on the rest."""
    if dim == 1:
        return {"logpdf": logpdf, "domain": domain}
    return {
        "logpdf": lambda x: logpdf(x[0]) - np.sum(x[1:] ** 2, axis=0) / 2,
        "domain": [domain or (None, None)] + [(None, None)] * (dim - 1),
    }


def assert_passes_kstest(draws, cdf):
    assert stats.kstest(np.reshape(draws, (len(draws), -1))[:, 0], cdf).pvalue > 1e-4


DOSE = np.r_[np.random.default_rng(0).normal(size=20), 12.0]
RESPONSE = 1.0 * (np.random.default_rng(1).random(21) < special.expit(2.5 * DOSE))
OBSERVATIONS = stats.norm.ppf((np.arange(524) + 0.5) / 524)


def compute_textbook_logistic(slope):
    p = 1 / (1 + np.exp(-slope * DOSE))
    return np.sum(RESPONSE * np.log(p) + (1 - RESPONSE) * np.log(1 - p)) - slope**2 / 200


def compute_scalar_logistic(slope):
    pairs = [(y, 1 / (1 + math.exp(-slope * x))) for x, y in zip(DOSE, RESPONSE, strict=True)]
    return sum(y * math.log(p) + (1 - y) * math.log(1 - p) for y, p in pairs) - slope**2 / 200


NUMERICAL_BOUNDARIES = {
    "zero times log zero": (compute_textbook_logistic, "NaN.*invalid value.* in multiply"),
    "math.log of zero": (compute_scalar_logistic, "rounds to zero.*got 0.0"),
    "infinity over infinity": (
        lambda x: np.log(np.exp(400 * x) / (1 + np.exp(400 * x))) - x * x / 2,
        "overflows to NaN.* in exp",
    ),
    "overflow to zero": (lambda x: 400 * x - np.log1p(np.exp(400 * x)) - x * x / 2, "overflows"),
    "explicit NaN": (lambda x: np.nan if x > 1 else -x * x / 2, "NaN"),
    "explicit hole": (lambda x: np.nan if 1.2 < x < 1.3 else -x * x / 2, "NaN"),
    "product of densities": (
        lambda mean: np.log(np.prod(np.exp(-((OBSERVATIONS - mean) ** 2) / 2) / 2.5066)) - mean**2,
        "underflows|rounding noise",
    ),
    "one outlier": (
        lambda mean: np.log(np.exp(-((mean - 38.5) ** 2) / 2)) - 200 * mean**2,
        "underflows|rounding noise",
    ),
}


@pytest.mark.parametrize(
    "method, dim", [("proof", 1), ("search", 1), ("proof", 2), ("search", 5), ("weights", 2)]
)
@pytest.mark.parametrize("name", NUMERICAL_BOUNDARIES)
def test_lost_probability_raises(name, method, dim):
    logpdf, cause = NUMERICAL_BOUNDARIES[name]
    with pytest.raises(ars_nb.SamplingError, match=cause):
        METHODS[method](size=DRAW_COUNT, rng=1, **add_normal_axes(logpdf, dim))


@pytest.mark.parametrize("function", [ars_nb.ars, ars_nb.ru, ars_nb.Distribution])
def test_every_interface_rejects_nan_from_rounding(function):
    with pytest.raises(ars_nb.SamplingError, match="NaN"):
        function(compute_textbook_logistic)


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("dim", [1, 2])
def test_pdf_that_underflows_in_its_bulk_raises(method, dim):
    with pytest.raises(ars_nb.SamplingError, match="underflows"):
        METHODS[method](pdf=lambda x: math.exp(-705 - np.sum(x**2) / 2), dim=dim, rng=1)


def test_nan_among_integers_raises():
    with pytest.raises(ars_nb.SamplingError, match="NaN"):
        ars_nb.sample(lambda k: -k * np.log(k), 10, domain=(0, None), discrete=True, rng=1)


def test_row_with_nan_from_rounding_raises():
    def logpdf(x, dose):
        return 0 * np.log(1 - 1 / (1 + np.exp(-x * dose))) - x * x / 2

    doses = np.r_[np.linspace(0.1, 1, 500), 15]
    with pytest.raises(ars_nb.SamplingError, match="row 500.*NaN"):
        ars_nb.sample_each(logpdf, each=doses, rng=1)
    assert_passes_kstest(ars_nb.sample_each(logpdf, each=doses[:-1], rng=1), stats.norm.cdf)


def test_hole_that_only_a_proposal_finds_raises():
    sampler = ars_nb.Sampler(lambda x: np.nan if 0.5 < x[0] < 0.5001 else -x @ x / 2, dim=6)
    with pytest.raises(ars_nb.SamplingError, match=r"NaN at x = \(0\.5(001)?,"):
        sampler.sample(200_000, rng=1, workers=2)


SUPPORT_BOUNDARIES = {
    "sqrt": (lambda x: -np.sqrt(x), lambda x: stats.gamma.cdf(np.sqrt(x), 2)),
    "math.sqrt": (lambda x: -math.sqrt(x), lambda x: stats.gamma.cdf(np.sqrt(x), 2)),
    "power": (lambda x: -((x - 3) ** 0.5), lambda x: stats.gamma.cdf(np.sqrt(x - 3), 2)),
    "zero times log": (lambda x: 0 * np.log(x) - x, stats.expon.cdf),
    "log of an indicator": (lambda x: np.log(1.0 * (x > 2)) - x, stats.expon(2).cdf),
    "math.log of a prior": (lambda x: math.log(1e-200 * (0 < x < 1)), stats.uniform.cdf),
    "invalid parameter": (lambda x: stats.poisson.logpmf(0, x - 3), stats.expon(3).cdf),
    "xlogy": (lambda x: special.xlogy(0.01, x) - x, stats.gamma(1.01).cdf),
    "numba": (numba.njit(lambda x: 0 * np.log(x) - x), stats.expon.cdf),
    "large constant": (lambda x: -720 - x if x > 0 else -np.inf, stats.expon.cdf),
    "harmless NaN": (lambda x: 0 * np.log(1 - special.expit(4 * x)) - x * x / 2, stats.norm.cdf),
    "removable NaN": (lambda x: np.log(np.expm1(x) / np.expm1(x)) - x * x / 2, stats.norm.cdf),
}


@pytest.mark.parametrize("method, dim", [("proof", 1), ("search", 1), ("proof", 2)])
@pytest.mark.parametrize("name", SUPPORT_BOUNDARIES)
def test_end_of_support_is_sampled(name, method, dim):
    logpdf, cdf = SUPPORT_BOUNDARIES[name]
    assert_passes_kstest(METHODS[method](size=1000, rng=1, **add_normal_axes(logpdf, dim)), cdf)


def compute_variance_log_likelihood(variance):
    return -2.5 * np.log1p(variance) - 35 / (1 + variance)


FAINT_SINGULARITIES = {
    "at zero": (lambda v: compute_variance_log_likelihood(v) - np.log(v), (0, None)),
    "with no domain": (lambda v: compute_variance_log_likelihood(v) - np.log(v), None),
    "at a bound": (lambda v: compute_variance_log_likelihood(v - 3) - np.log(v - 3), (3, None)),
    "at an upper bound": (lambda v: np.logaddexp(0, -20 - np.log(1 - v)), (0, 1)),
    "far below the floats": (lambda v: np.logaddexp(-v, -600 - np.log(v) - v), (0, None)),
    "in the tail": (lambda v: np.logaddexp(-v, -40 - np.log1p(v)), (0, None)),
}


@pytest.mark.parametrize(
    "method, dim", [("proof", 1), ("search", 1), ("proof", 2), ("search", 6), ("weights", 2)]
)
@pytest.mark.parametrize("name", FAINT_SINGULARITIES)
def test_faint_improper_density_raises(name, method, dim):
    logpdf, domain = FAINT_SINGULARITIES[name]
    with pytest.raises(ars_nb.NotIntegrableError):
        METHODS[method](size=100, rng=1, **add_normal_axes(logpdf, dim, domain))


def test_faint_pole_inside_the_domain_raises():
    with pytest.raises(ars_nb.NotIntegrableError, match="x = 2.5"):
        ars_nb.sample(pdf=lambda x: np.exp(-x * x) * (1 + 1e-9 / abs(x - 2.5)), rng=1)


def test_faint_pole_in_a_row_raises():
    def logpdf(variance, order):
        return compute_variance_log_likelihood(variance) - order * np.log(variance)

    orders = np.r_[np.linspace(0.8, 0.99, 50), 1]
    with pytest.raises(ars_nb.NotIntegrableError, match="row 50"):
        ars_nb.sample_each(logpdf, each=orders, domain=(0, None), rng=1)


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("dim", [1, 2])
def test_faint_pole_with_half_of_the_probability_raises(method, dim):
    options = add_normal_axes(lambda x: np.log1p(1e-7 * x ** (1e-7 - 1)), dim, (0, 1))
    with pytest.raises(ars_nb.SamplingError, match="closer to the pole"):
        METHODS[method](rng=1, **options)


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("dim", [1, 2])
def test_faint_integrable_pole_is_sampled(method, dim):
    def logpdf(variance):
        return compute_variance_log_likelihood(variance) - 0.999 * np.log(variance)

    grid = np.linspace(-5, 14, 4001)
    cdf = integrate.cumulative_trapezoid(np.exp(logpdf(np.exp(grid)) + grid), grid, initial=0)
    draws = METHODS[method](size=DRAW_COUNT, rng=1, **add_normal_axes(logpdf, dim, (0, None)))
    assert_passes_kstest(draws, lambda x: np.interp(np.log(x), grid, cdf / cdf[-1]))


def compute_saturating_logpdf(x, dose):
    return 0 * np.log(1 - 1 / (1 + np.exp(-dose * x))) - x * x / 2


@pytest.mark.parametrize("step", [ars_nb.draw, ars_nb.arms])
@pytest.mark.parametrize("compile_function", [lambda function: function, numba.njit])
@np.errstate(all="ignore")
def test_gibbs_step_rejects_nan_from_rounding(step, compile_function):
    saturating, rng = compile_function(compute_saturating_logpdf), np.random.default_rng(1)

    @compile_function
    def run_chain(dose, rng):
        return np.array([step(saturating, 0.0, rng, (dose,)) for _ in range(1000)])

    assert_passes_kstest(run_chain(3.0, rng), stats.norm.cdf)
    with pytest.raises(ars_nb.SamplingError, match="NaN past x = 1.83"):
        run_chain(20.0, rng)


@np.errstate(all="ignore")
def test_draw_each_rejects_nan_from_rounding():
    doses, rng = np.full(1000, 3.0), np.random.default_rng(1)
    draws = ars_nb.draw_each(compute_saturating_logpdf, 0 * doses, rng, each=doses)
    assert_passes_kstest(draws, stats.norm.cdf)
    with pytest.raises(ars_nb.SamplingError, match="NaN past x = 1.83"):
        ars_nb.draw_each(compute_saturating_logpdf, 0 * doses, rng, each=doses + 17)


@pytest.mark.parametrize("shape, shift", [(1, 0), (1.1, 3), (3, 3)])
@np.errstate(all="ignore")
def test_gibbs_steps_accept_a_domain_error(shape, shift):
    def logpdf(x):
        return (shape - 1) * np.log(x - shift) - x

    rng, cdf = np.random.default_rng(1), stats.gamma(shape, shift).cdf
    assert_passes_kstest([ars_nb.draw(logpdf, 4.0, rng) for _ in range(500)], cdf)
    assert_passes_kstest([ars_nb.arms(logpdf, 4.0, rng, centre=4.0) for _ in range(500)], cdf)
    assert_passes_kstest(ars_nb.draw_each(logpdf, np.full(500, 4.0), rng), cdf)
