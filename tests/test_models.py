"""`hierarchical_anova` on awkward input, and the command that fits the beetles."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ars_nb
from tests.distributions import warnings_as_errors

pytestmark = warnings_as_errors
TIME, DIET = ars_nb.load_data("coagulation").values()


def fit_anova(y=TIME, groups=DIET, size=20_000, **options):
    return ars_nb.hierarchical_anova(y, groups, size, rng=1, **options)


def test_anova_posterior_matches_importance_sampling():
    # Draw every parameter from a proper prior, and weigh by the plain likelihood.
    y, index = np.array([0.3, 1.1, -0.8, 2.0, 1.4]), np.array([0, 0, 1, 2, 2])
    rng, prior = np.random.default_rng(2), stats.lognorm(0.5)
    mu, (sigma_alpha, sigma) = rng.normal(1, 0.7, 10**6), prior.rvs((2, 10**6), rng)
    theta = rng.normal(mu, sigma_alpha, (3, 10**6))
    weights = special.softmax(stats.norm.logpdf(y[:, None], theta[index], sigma).sum(axis=0))
    prior_draws = np.array([mu, sigma_alpha, sigma, *theta])
    for param in ("log", "original"):
        options = {
            "mu_prior": (1, 0.7),
            "log_prior": lambda a, s: prior.logpdf(a) + prior.logpdf(s),
        }
        result = fit_anova(y, index, 200_000, param=param, **options)
        actual = np.column_stack(list(result.draws.values())).T
        assert actual.mean(axis=1) == pytest.approx(prior_draws @ weights, abs=0.012)
        assert np.cov(actual) == pytest.approx(np.cov(prior_draws, aweights=weights), abs=0.012)
    predictive_variance = np.cov(actual)[0, 0] + np.mean(actual[1] ** 2 + actual[2] ** 2)
    assert result.predict(rng=1).var() == pytest.approx(predictive_variance, rel=0.02)


def test_anova_is_invariant_to_labels_row_order_and_units():
    order, expected = np.random.default_rng(1).permutation(24), fit_anova().draws["theta"]
    frame = pd.DataFrame({"y": TIME, "diet": pd.Categorical(DIET, list("ZABCD"))}).iloc[order]
    for y, groups, labels, invert_units in [
        (frame["y"], frame["diet"], list("ABCD"), lambda x: x),
        (
            list(1.7e9 + 1e-3 * TIME),
            [ord(d) for d in DIET],
            [65, 66, 67, 68],
            lambda x: (x - 1.7e9) * 1e3,
        ),
        (1e-200 * TIME, [(d, 1) for d in DIET], [(d, 1) for d in "ABCD"], lambda x: x * 1e200),
    ]:
        result = fit_anova(y, groups)
        assert list(result.groups) == labels
        assert (
            stats.ks_2samp(invert_units(result.draws["theta"][:, 1]), expected[:, 1]).pvalue > 1e-6
        )
        assert result.predict(labels[2], rng=1).shape == (20_000,)


@pytest.mark.parametrize("between_sd", [2, 0])
def test_anova_recovers_parameters_with_many_groups(between_sd):
    rng = np.random.default_rng(1)
    index = rng.integers(1000, size=20_000)
    draws = fit_anova(
        rng.normal(5, between_sd, 1000)[index] + rng.normal(0, 3, 20_000), index, 500
    ).draws
    for name, expected in [("mu", 5), ("sigma_alpha", between_sd), ("sigma", 3)]:
        assert abs(draws[name].mean() - expected) < 4 * draws[name].std() < 0.3


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"y": np.r_[TIME[1:], np.nan]}, "missing"),
        ({"y": pd.array([*TIME[1:], None], dtype="Int64")}, "missing"),
        ({"groups": pd.array([*DIET[1:], None], dtype="string")}, "missing"),
        ({"groups": [*DIET[1:], math.nan]}, "missing"),
        ({"groups": DIET[1:]}, "length"),
        ({"y": [ord(d) / 10 for d in DIET]}, "no variation"),
        ({"groups": DIET < "C"}, "three groups"),
        ({"log_prior": lambda a, s: -math.log(a * s)}, "sigma_alpha = 0"),
        ({"mu_prior": (0, 0)}, "mu_prior"),
        ({"param": "logs"}, "param"),
        ({"param": "original", "r": 0.5}, "no box"),
    ],
)
def test_anova_error_names_cause_when_input_is_invalid(options, cause):
    with pytest.raises(ars_nb.SamplingError, match=cause):
        fit_anova(**options)


def test_anova_concentrates_at_bound_when_prior_conflicts_with_data():
    y = TIME + 100 * np.unique(DIET, return_inverse=True)[1]
    draws = fit_anova(y, log_prior=lambda a, s: 0 if max(a, s) < 2 else -math.inf, size=1000).draws
    assert 1.99 < draws["sigma_alpha"].min() and draws["sigma_alpha"].max() < 2


def test_anova_repr_html_escapes_group_labels():
    result = fit_anova(groups=[f"<script>{d}" for d in DIET], size=100)
    for displayable in (result, result.summary()):
        assert "theta[<script>A]" in repr(displayable)
        assert (
            "&lt;script&gt;A" in displayable._repr_html_()
            and "<script>" not in displayable._repr_html_()
        )


def run_cli(directory, *arguments):
    command = [sys.executable, "-m", "ars_nb", *arguments]
    return subprocess.run(command, cwd=directory, capture_output=True, text=True)


def test_cli_summary_matches_quadrature(tmp_path):
    x, n, r = ars_nb.load_data("beetles").values()
    a, beta = np.meshgrid(np.linspace(0, 1.6, 200), np.linspace(20, 52, 200))
    p = special.expit(a[..., None] + beta[..., None] * (x - x.mean()))
    weights = special.softmax(stats.binom.logpmf(r, n, p).sum(axis=-1) - (a**2 + beta**2) / 2000)
    result = run_cli(tmp_path, "--size", "5000", "--seed", "3", "--mixing")
    assert (result.returncode, result.stderr) == (0, "")
    lines = result.stdout.splitlines()
    for line, value in zip(
        lines[2:5], [beta, a - beta * x.mean(), x.mean() - a / beta], strict=True
    ):
        mean = np.sum(weights * value)
        sd = np.sum(weights * (value - mean) ** 2) ** 0.5
        assert list(map(float, line.split()[-4:-2])) == pytest.approx([mean, sd], abs=0.09 * sd)
    for effective_size, r_hat in (map(float, lines[j].split()[-2:]) for j in (6, 7, 8)):
        assert 2500 < effective_size < 6000 and r_hat < 1.01
    assert lines[-1].endswith("beetles.png") and (tmp_path / "beetles.png").exists()


@pytest.mark.parametrize(
    "arguments", [["--size", "0"], ["--seed", "-1"], ["--size", "9", "--figure", "no/a.png"]]
)
def test_cli_exits_with_remedy_when_option_is_invalid(tmp_path, arguments):
    result = run_cli(tmp_path, *arguments)
    assert result.returncode == 2 and "give" in result.stderr and "Traceback" not in result.stderr
