"""SciPy's continuous distributions, each passed as a bare log-density with its support."""

import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont

import ars_nb
from tests.distributions import assert_fits_cdf

EXCLUDED = {"vonmises", "levy_stable", "studentized_range", "ksone", "kstwo"}  # periodic, or slow
DISTRIBUTIONS = [(name, shapes) for name, shapes in distcont if name not in EXCLUDED]
LOCATIONS_AND_SCALES = [(0, 1), (0, 1e-12), (-3e7, 1e9), (1000, 1e-3)]


def pytest_generate_tests(metafunc):
    cases = [
        (name, shapes, *location_and_scale)
        for name, shapes in DISTRIBUTIONS
        for location_and_scale in LOCATIONS_AND_SCALES
    ]
    step = 1 if metafunc.config.getoption("thorough") else 11
    metafunc.parametrize("name, shapes, loc, scale", cases[::step])


def test_sample_fits_cdf_of_scipy_distribution(name, shapes, loc, scale):
    distribution = getattr(stats, name)(*shapes, loc=loc, scale=scale)
    if (name, loc) == ("arcsine", 1000):
        with pytest.raises(ars_nb.SamplingError, match="float64"):
            ars_nb.sample(distribution.logpdf, 1, domain=distribution.support())
        return
    x = ars_nb.sample(distribution.logpdf, 20_000, domain=distribution.support(), rng=1)
    x.sort()
    knots = x[[*range(0, 100, 3), *range(100, 19_900, 100), *range(19_900, 20_000, 3), -1]]
    assert_fits_cdf(
        x, lambda x: np.interp(x, knots, distribution.cdf(knots))
    )  # some of these cdfs are slow
