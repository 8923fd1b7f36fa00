"""Over hundreds of seeds, tests of fit must give uniform p-values: neither too low nor too high."""

import copy

import numpy as np
import pytest
from scipy import stats

import ars_nb
from tests.distributions import POSITIVE, Mixture, assert_fits_cdf, gamma

TWO_MODES = Mixture(stats.norm(), stats.norm(12, 0.5))
SAMPLERS = {
    "surveyed": (lambda: ars_nb.ARS(gamma, domain=POSITIVE), stats.gamma(3).cdf),
    "loose": (
        lambda: ars_nb.ARS(gamma, domain=POSITIVE, init=[0.3, 1, 9], check=False),
        stats.gamma(3).cdf,
    ),
    "pole": (lambda: ars_nb.RatioOfUniforms(lambda x: -0.5 * np.log(x) - x), stats.gamma(0.5).cdf),
    "modes": (lambda: ars_nb.RatioOfUniforms(TWO_MODES), TWO_MODES.cdf),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_first_draw_of_new_sampler_fits_cdf(name, thorough):
    make_sampler, cdf = SAMPLERS[name]
    sampler = make_sampler()  # the set-up takes no seed, so a copy is as good as a new one
    assert_fits_cdf(
        [copy.deepcopy(sampler).sample(rng=seed) for seed in range(10_000 if thorough else 600)],
        cdf,
    )


@pytest.mark.parametrize("name", SAMPLERS)
def test_pvalues_are_uniform_over_long_runs(name, thorough):
    make_sampler, cdf = SAMPLERS[name]
    sampler, seeds = make_sampler(), range(2000 if thorough else 200)
    pvalues = [
        stats.kstest(copy.deepcopy(sampler).sample(17_000, rng=seed), cdf, method="asymp").pvalue
        for seed in seeds
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 1e-6
