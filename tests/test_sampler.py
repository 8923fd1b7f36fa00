"""`Sampler`: its choice of method, and its change of method."""

import logging
import pickle

import numpy as np
import pytest
from scipy import stats

import ars_nb


def notched_normal(x):
    return -0.5 * x * x - 1.0 * (np.abs(x - 0.905) < 0.005)


@pytest.mark.parametrize(
    "options, method, cause",
    [
        ({"logpdf": stats.t(3)}, "interval", "whole domain"),
        ({"logpdf": stats.norm(), "prove": False}, "adaptive", "is log-concave"),
        ({"logpdf": stats.t(3), "prove": False}, "ratio", "not log-concave"),
        ({"logpdf": stats.norm(), "r": 1}, "ratio", "was given"),
        ({"logpdf": stats.multivariate_normal([0, 0]), "prove": False}, "ratio", "2 coordinates"),
    ],
)
def test_sampler_selects_method_and_reports_reason(options, method, cause, caplog):
    with caplog.at_level(logging.INFO, "ars_nb"):
        sampler = ars_nb.Sampler(**options)
    assert sampler.method == method and cause in sampler.reason and cause in caplog.text
    assert np.isnan(sampler.acceptance_rate)
    x = sampler.sample(50_000, rng=1)
    assert np.array_equal(x, ars_nb.sample(size=50_000, rng=1, **options))
    assert abs(sampler.log_norm) < 0.02 and 0.4 < sampler.acceptance_rate <= 1
    assert (sampler.log_norm_bounds is None) == (method == "ratio")
    assert cause in repr(sampler) and cause in sampler._repr_html_()
    plot = ars_nb.plot_region if method == "ratio" else ars_nb.plot_hull
    assert plot(sampler).lines
    sampler_copy = pickle.loads(pickle.dumps(sampler))
    assert np.array_equal(sampler_copy.sample(5, rng=2), sampler.sample(5, rng=2))


def test_sampler_warns_about_earlier_draws_when_method_changes():
    sampler = ars_nb.Sampler(notched_normal, prove=False)
    sampler.sample(10, rng=1)
    assert sampler.method == "adaptive"
    with pytest.warns(ars_nb.SamplingWarning, match="earlier calls") as caught:
        x = sampler.sample(1e7, rng=1)
    assert sampler.method == "ratio" and caught[0].filename == __file__
    mass = np.diff(stats.norm.cdf([0.9, 0.91])).item()
    probability = mass / np.e / (1 - mass + mass / np.e)
    assert (
        stats.binomtest(int(np.sum(np.abs(x - 0.905) < 0.005)), len(x), probability).pvalue > 1e-4
    )


def test_method_is_unchanged_when_user_function_raises():
    errors = []

    def logpdf(x):
        if errors:
            raise errors.pop()
        return -x * x

    sampler = ars_nb.Sampler(logpdf, prove=False)
    errors.append(ars_nb.NotLogConcaveError("from a sampler inside"))
    with pytest.raises(ars_nb.NotLogConcaveError, match="inside"):
        sampler.sample(10)
    assert sampler.method == "adaptive" and sampler.sample(10).shape == (10,)
