"""The univariate search on untraceable functions: modes, rounding noise and poles."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import ars_nb
from tests.distributions import (
    POSITIVE,
    assert_fits_cdf,
    assert_frequency,
    make_untraceable,
    normal,
    warnings_as_errors,
)

pytestmark = warnings_as_errors


@pytest.fixture(params=["ru", "sample"])
def run(request):
    def run(logpdf=None, size=5000, pdf=None, **options):
        density = (
            {"logpdf": make_untraceable(logpdf)} if pdf is None else {"pdf": make_untraceable(pdf)}
        )
        return getattr(ars_nb, request.param)(size=size, rng=1, **density, **options)

    return run


def integrate_cdf(logpdf, grid):
    h = logpdf(grid)
    sums = integrate.cumulative_trapezoid(np.exp(h - h.max()), grid, initial=0)
    return lambda x: np.interp(x, grid, sums / sums[-1])


@pytest.mark.parametrize("kappa", [30, 1e3, 1e9])
def test_search_finds_both_halves_of_mode_at_periodic_boundary(run, kappa):
    assert_frequency(run(lambda x: kappa * np.cos(x), domain=(0, 2 * np.pi)) < np.pi, 0.5)
    with pytest.raises(ars_nb.NotLogConcaveError):
        ars_nb.ARS(lambda x: kappa * np.cos(x), domain=(0, 2 * np.pi))


FEATURES = {  # each has the area 1 between -1/2 and 1/2
    "boxcar": lambda t: 1.0 * (abs(t) < 0.5),
    "triangle": lambda t: np.maximum(2 - 4 * abs(t), 0),
    "sawtooth": lambda t: (1 - 2 * t) * (abs(t) < 0.5),
}
BACKGROUNDS = {  # each has the area 1 between 0 and 2000
    "flat": lambda x: 0 * x + 1 / 2000,
    "bell": lambda x: np.exp(normal((x - 700) / 20)) / (20 * np.sqrt(2 * np.pi)),
    "island": lambda x: (abs(x - 700) < 5) / 10,
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("background", BACKGROUNDS)
def test_search_finds_feature_of_one_two_thousandth_of_domain(run, feature, background, thorough):
    locations = np.r_[
        0.5, 1999.5, np.random.default_rng(1).uniform(1, 1999, 100 if thorough else 3)
    ]
    for count, location in enumerate(locations):

        def pdf(x, location=location):
            return FEATURES[feature](x - location) + BACKGROUNDS[background](x)

        x = run(pdf=pdf, size=200, domain=(0, 2000), vectorized=count > 0)
        assert np.mean(np.abs(x - location) < 0.5) > 0.3, location


def test_search_finds_second_mode_up_to_1e5_sd_away(run, thorough):
    for distance in np.geomspace(45, 1e5, 300 if thorough else 8):
        x = run(
            lambda x, distance=distance: np.logaddexp(normal(x), normal(x - distance)), size=200
        )
        assert 0.3 < np.mean(x > distance / 2) < 0.7, distance


@pytest.mark.parametrize("count", [40, 300, 4096, 20_000])
def test_draws_fit_cdf_with_many_equal_modes(run, count):
    def pulse(t):
        return np.log1p(10 * np.exp(normal((t % 1 - 0.5) / 0.05)))

    t = run(pulse, size=20_000, domain=(0, count))
    assert_fits_cdf(t % 1, integrate_cdf(pulse, np.linspace(0, 1, 2001)))
    assert_fits_cdf(
        np.floor(t) + np.random.default_rng(2).random(len(t)), stats.uniform(0, count).cdf
    )


def test_draws_fit_cdf_with_many_isolated_modes(run):
    t = run(lambda t: normal((t % 1 - 0.5) / 0.02), size=20_000, domain=(0, 200))
    assert_fits_cdf(t % 1, stats.norm(0.5, 0.02).cdf)
    assert stats.chisquare(np.bincount(t.astype(int), minlength=200)).pvalue > 1e-6


COUNTS = np.array([0, 1, 1, 2, 3, 5, 8, 0, 2, 13, 4, 3])


def dispersion_logpdf(k, repeats, is_exact=False):
    if is_exact:
        rising = sum(np.log(k + j) for count in COUNTS for j in range(count))
    else:
        rising = sum(special.gammaln(k + count) - special.gammaln(k) for count in COUNTS)
    rest = len(COUNTS) * k * np.log1p(3.5 / k) + COUNTS.sum() * np.log(3.5 + k)
    return repeats * (rising - rest) - np.log1p(k * k)


@pytest.mark.parametrize("repeats", [1, 30])
@pytest.mark.parametrize("upper", [None, 1e30])
def test_search_ignores_rounding_noise_in_far_tail(run, repeats, upper):
    def log_scale_logpdf(y, is_exact=False):
        return dispersion_logpdf(np.exp(y), repeats, is_exact) + y

    cdf = integrate_cdf(lambda y: log_scale_logpdf(y, True), np.linspace(-15, 25, 20_001))
    k = run(lambda k: dispersion_logpdf(k, repeats), domain=(0, upper))
    assert_fits_cdf(np.log(k), cdf)
    assert_fits_cdf(run(log_scale_logpdf, domain=(None, upper and np.log(upper))), cdf)


@pytest.mark.parametrize("error", [np.linalg.LinAlgError, ZeroDivisionError, FloatingPointError])
def test_exception_propagates_only_when_raised_in_bulk(method, error):
    def logpdf(x, low, high):
        if np.any((low < x) & (x < high)):
            raise error
        return normal(x)

    assert_fits_cdf(method(logpdf, 5000, args=(8, np.inf), rng=1), stats.norm.cdf)
    for interval in [(2, np.inf), (0.8, 0.9), (-np.inf, np.inf)]:
        with pytest.raises(error):
            method(logpdf, 100_000, args=interval, rng=1)


@pytest.mark.parametrize(
    "logpdf",
    [
        lambda x: normal(x) + x**3 / 100,
        lambda x: np.logaddexp(normal(x), -100),
        lambda x: np.log(np.exp(normal(x)) + 1e-300),
    ],
)
def test_sampling_raises_when_smooth_far_tail_is_improper(method, logpdf):
    with pytest.raises(ars_nb.NotIntegrableError):
        method(logpdf, 1, domain=POSITIVE)


def test_pole_beside_narrow_mode_raises_only_when_unresolved(thorough):
    for seed in range(1000 if thorough else 150):
        rng = np.random.default_rng(seed)
        alpha, weight = rng.uniform(0.05, 0.5), 10 ** rng.uniform(-2, -0.1)
        location, sd = rng.choice([1, -1]) * 10 ** rng.uniform(1, 6), 10 ** rng.uniform(-8, -2)
        scale, sides = abs(location) * 10 ** rng.uniform(-11, -2), 1 + seed % 2
        log_factor = np.log(weight / (1 - weight) / sides / scale) - math.lgamma(alpha)

        def logpdf(x, alpha, location, sd, scale, sides, log_factor):
            t = (abs(x - location) if sides == 2 else x - location) / scale
            pole = np.where(t >= 0, (alpha - 1) * np.log(t) - t + log_factor, -np.inf)
            return np.logaddexp(pole, normal(x / sd) - np.log(sd * np.sqrt(2 * np.pi)))

        unresolved_probability = weight * stats.gamma.cdf(math.ulp(location), alpha, scale=scale)
        options = {"args": (alpha, location, sd, scale, sides, log_factor), "prove": False}
        try:
            x = ars_nb.sample(logpdf, 2000, init=[0, location + scale / 3], rng=1, **options)
        except ars_nb.SamplingError as error:
            assert "closer to the pole" in str(error) and unresolved_probability > 2e-7, seed
        else:
            assert unresolved_probability < 5e-6, seed
            assert_frequency(abs(x) > 1, weight)
