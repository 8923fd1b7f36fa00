"""Functions that are not densities, jobs that are too large, and calls that are interrupted."""

import itertools

import numpy as np
import pytest
from scipy import stats

import ars_nb
from tests.distributions import POSITIVE, assert_fits_cdf, gamma, normal, warnings_as_errors

pytestmark = warnings_as_errors


@pytest.mark.parametrize(
    "options",
    [
        {"logpdf": lambda x: x * x},
        {"logpdf": lambda x: -x},
        {"logpdf": stats.norm.pdf},
        {"logpdf": lambda x: -np.log(np.hypot(1, x))},
        {"logpdf": lambda x: np.log(np.exp(x) / (1 + np.exp(x)))},
        {"logpdf": lambda x: -np.log(abs(x)) - x * x},
        {"logpdf": lambda x: -np.log1p(-x), "domain": (0, 1)},
        {"pdf": lambda x: 1e-200 / x, "domain": (1, None)},
    ],
)
def test_sampling_raises_when_integral_is_infinite(method, options):
    with pytest.raises(ars_nb.NotIntegrableError):
        method(size=1, **options)


@pytest.mark.parametrize(
    "logpdf",
    [
        lambda x: normal(x[0]),
        lambda x: normal(x[0] + x[1]),
        lambda x: normal(x[0]) + normal(x[1]) + 3 * x[0] * x[1],
        lambda x: -np.log1p(x[0] ** 2 + x[1] ** 2),
    ],
)
@pytest.mark.parametrize("prove", [False, None])
def test_sample_raises_when_bivariate_integral_is_infinite(logpdf, prove):
    with pytest.raises(ars_nb.NotIntegrableError):
        ars_nb.sample(logpdf, 1, dim=2, prove=prove)


@pytest.mark.parametrize(
    "logpdf, size, cause",
    [
        (normal, 1e14, "memory"),
        (stats.norm(1e6, 1e-9), 1, "too narrow"),
        (stats.truncnorm(1e7, np.inf), 1, "too narrow"),
        (lambda x: 1e17 + normal(x), 1, "additive constant"),
        (lambda x, rng=np.random.default_rng(1): normal(x) + 1e-6 * rng.random(), 1, "noisy"),  # noqa: B008
    ],
)
def test_error_names_cause_when_limit_is_exceeded(method, logpdf, size, cause):
    with pytest.raises(ars_nb.SamplingError, match=cause):
        method(logpdf, size)


def test_ru_raises_when_acceptance_rate_is_too_low():
    with pytest.raises(ars_nb.SamplingError, match="rate would be about 0.2"):
        ars_nb.ru(lambda x: normal(x).sum(), 1, dim=51)
    with pytest.raises(ars_nb.SamplingError, match=r"rate would be about \de-0[6-7]"):
        ars_nb.ru(
            lambda x: np.logaddexp(normal(x), normal(x - 1e7)), 1, init=[0, 1e7], transform=None
        )
    with pytest.raises(ars_nb.SamplingError, match="this many draws"):
        ars_nb.ru(
            lambda x: np.logaddexp(normal(x), normal(x - 1e5)), 1e7, init=[0, 1e5], transform=None
        )


@pytest.mark.parametrize("dlogpdf", [None, lambda x: 0.0])
def test_draw_raises_when_density_is_constant(dlogpdf):
    with pytest.raises(ars_nb.NotIntegrableError):
        ars_nb.draw(lambda x: 0.0, 0.0, np.random.default_rng(1), dlogpdf=dlogpdf)


@pytest.mark.parametrize("sd", [1e-10, 1e-12, 1e-20])
def test_draw_raises_when_density_is_too_narrow(sd):
    with pytest.raises(ars_nb.SamplingError, match="too narrow"):
        ars_nb.draw(lambda x: normal((x - 1e6) / sd), 1e6, np.random.default_rng(1))


def test_sample_raises_when_function_changes_between_calls(sampler_class):
    sd = [1.0]
    sampler = sampler_class(lambda x: normal(x / sd[0]))
    sd[0] = 1.01  # the peak keeps its height
    with pytest.raises(ars_nb.SamplingError, match="change between calls"):
        sampler.sample()


@pytest.mark.parametrize("interrupt", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("after", [0, 1, 2, 3])
def test_sampler_remains_valid_after_interruption(sampler_class, interrupt, after):
    raise_flags = [itertools.repeat(False)]

    def logpdf(x):
        if next(raise_flags[0]):
            raise interrupt
        return gamma(x)

    sampler = sampler_class(logpdf, domain=POSITIVE)
    raise_flags[0] = itertools.chain([False] * after, itertools.repeat(True))
    with pytest.raises(interrupt):
        sampler.sample(200_000, rng=1)
    raise_flags[0] = itertools.repeat(False)
    assert_fits_cdf(sampler.sample(50_000, rng=2), stats.gamma(3).cdf)


class ExtremeUniformGenerator(np.random.Generator):
    """A generator whose uniforms are sometimes exactly 0, or the largest float below 1."""

    def random(self, size=None):
        u = np.asarray(super().random(size))
        return np.select([u < 0.1, u > 0.9], [0.0, 1 - 2.0**-53], u)[()]


def test_draws_are_finite_when_uniforms_are_extreme(method):
    rng = ExtremeUniformGenerator(np.random.PCG64(1))
    assert np.isfinite(method(normal, 2000, rng=rng)).all()
    assert np.isfinite([ars_nb.draw(normal, 0.0, rng) for _ in range(300)]).all()
