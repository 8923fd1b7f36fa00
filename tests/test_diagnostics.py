"""The plots, `check_fit`, `explore` and the printed summaries."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import ars_nb
from tests.distributions import POSITIVE, Mixture, gamma, warnings_as_errors

pytestmark = warnings_as_errors


def test_diagnostics_do_not_modify_sampler_or_rcparams(sampler_class):
    sampler = sampler_class(gamma, domain=POSITIVE)
    x, style = sampler.sample(500, rng=1), dict(plt.rcParams)
    sampler_copy, plot_method = (
        copy.deepcopy(sampler),
        ars_nb.plot_hull if sampler_class is ars_nb.ARS else ars_nb.plot_region,
    )
    for ax in (plot_method(sampler), ars_nb.plot_fit(x, sampler)):
        assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend()
    assert ars_nb.check_fit(x, sampler).pvalue > 1e-6
    assert (sampler.n_evals, dict(plt.rcParams)) == (sampler_copy.n_evals, style)
    assert np.array_equal(sampler.sample(99, rng=2), sampler_copy.sample(99, rng=2))
    assert "evaluations" in repr(sampler) and "acceptance rate" in sampler._repr_html_()


def test_plot_fit_includes_jacobian_when_transformed():
    sampler = ars_nb.RatioOfUniforms(stats.lognorm(2), transform=ars_nb.BoxCox(0))
    y, curve = (
        ars_nb.plot_fit(sampler.sample(5000, rng=1), sampler, transformed=True).lines[0].get_data()
    )
    assert curve == pytest.approx(stats.norm(0, 2).pdf(y), rel=1e-4)


def test_plot_fit_limits_include_mode_missed_by_draws():
    x = np.random.default_rng(1).normal(size=2000)
    assert ars_nb.plot_fit(x, Mixture(stats.norm(), stats.norm(20))).get_xlim()[1] > 22


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("has_target", [False, True])
def test_plot_fit_does_not_parse_labels_as_mathtext(dim, has_target):
    distribution, label = stats.multivariate_normal(np.zeros(dim)), r"$\oops{ in $"
    panels = np.ravel(
        ars_nb.plot_fit(
            distribution.rvs(300, 1), distribution if has_target else None, labels=[label] * dim
        )
    )
    panels[0].figure.canvas.draw()
    assert panels[-1].get_xlabel() == label


@pytest.mark.parametrize(
    "distribution", [stats.t(0.5), stats.beta(0.2, 0.6), stats.uniform(1e6), stats.dgamma(0.5)]
)
def test_check_fit_statistic_matches_kstest(distribution):
    x = distribution.rvs(5000, random_state=1)
    result = ars_nb.check_fit(x, lambda x: distribution.logpdf(x) + 5000)
    assert result.statistic == pytest.approx(stats.kstest(x, distribution.cdf).statistic, abs=2e-5)


def test_explore_returns_static_figure_without_kernel():
    figure = ars_nb.explore(pdf=lambda x: np.exp(-abs(x - 300)), steps=4)
    assert [ax.get_title()[0] for ax in figure.axes] == list("1234")
    with pytest.raises(ars_nb.NotLogConcaveError):
        ars_nb.explore(stats.cauchy())
