"""Densities and goodness-of-fit assertions that several test files use."""

import itertools

import numpy as np
import pytest
from scipy import stats

warnings_as_errors = pytest.mark.filterwarnings("error")  # valid input must print no warning
POSITIVE = (0, None)


def normal(x):
    return -0.5 * x * x


def gamma(x):
    return 2 * np.log(x) - x


def assert_fits_cdf(x, cdf):
    """Run a chi-square test of `x` against `cdf` at level 1e-6, with fine bins in the tails."""
    u, tail = cdf(np.asarray(x)), np.geomspace(20 / len(x), 0.04, 4)
    bins = np.r_[0, tail, np.linspace(0.1, 0.9, 9), 1 - tail[::-1], 1]
    assert np.isfinite(u).all()
    observed = np.histogram(np.clip(u, 0, 1), bins)[0]
    assert stats.chisquare(observed, len(x) * np.diff(bins)).pvalue > 1e-6


def assert_independent_uniforms(rows):
    """Each row must be uniform on (0, 1), and each pair of rows uniform on the square."""
    for u in rows:
        assert_fits_cdf(u, stats.uniform.cdf)
    for u, v in itertools.combinations(rows, 2):
        observed = np.histogram2d(u, v, 5, [(0, 1)] * 2)[0]
        assert stats.chisquare(observed.ravel()).pvalue > 1e-6


def transform_t_to_uniforms(x, mean, shape, df):
    """Rosenblatt's transform of a multivariate t: each coordinate's CDF, given those before it."""
    z = np.linalg.solve(np.linalg.cholesky(shape), (x.T - mean).T)
    preceding_squares, conditional_df = (
        np.cumsum(z * z, axis=0) - z * z,
        df + np.arange(len(z))[:, None],
    )
    return stats.t.cdf(z * np.sqrt(conditional_df / (df + preceding_squares)), conditional_df)


class Mixture:
    """A weighted sum of SciPy distributions."""

    def __init__(self, *components, weights=None):
        self.components = components
        self.weights = np.divide(
            weights or [1] * len(components), sum(weights or [1] * len(components))
        )

    def __call__(self, x):
        pairs = zip(self.weights, self.components, strict=True)
        return np.logaddexp.reduce([np.log(w) + component.logpdf(x) for w, component in pairs])

    def cdf(self, x):
        return sum(
            w * component.cdf(x) for w, component in zip(self.weights, self.components, strict=True)
        )


def assert_frequency(event, probability):
    assert stats.binomtest(int(np.sum(event)), len(event), probability).pvalue > 1e-6


def make_untraceable(function):
    """Wrap `function` so that it accepts only floats and float arrays, and cannot be traced."""
    return lambda x: function(
        np.frombuffer(np.asarray(x, float).tobytes()).reshape(np.shape(x))[()]
    )
