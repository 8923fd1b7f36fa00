"""Envelopes proved in two to four variables: draws, verification, truncation and errors."""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ars_nb
from ars_nb.certified import box_proof, branch_and_bound, verification
from ars_nb.core.target import Target
from ars_nb.tracing.evaluator import IntervalEvaluator
from tests.distributions import (
    POSITIVE,
    assert_frequency,
    assert_independent_uniforms,
    make_untraceable,
    normal,
    transform_t_to_uniforms,
    warnings_as_errors,
)

pytestmark = warnings_as_errors
N = stats.norm
PLANE, SQUARE = {"dim": 2}, {"domain": [(0, 1)] * 2}


def normal_2d(x):
    return normal(x[0]) + normal(x[1])


def correlated_normal(x):
    """Correlation 0.8. Its terms cancel in the far tails, so that no bound converges there."""
    return -(x[0] ** 2 - 1.6 * x[0] * x[1] + x[1] ** 2) / 0.72 - np.log(0.6)


def decorrelate_to_uniforms(x):
    return N.cdf([x[0], (x[1] - 0.8 * x[0]) / 0.6])


def add_narrow_mode(broad, location, sd):
    """Return an equal mixture of `broad`, whose integral is 2 pi, and a narrow normal."""
    return lambda x: np.logaddexp(
        broad(x),
        normal((x[0] - location[0]) / sd) + normal((x[1] - location[1]) / sd) - 2 * np.log(sd),
    )


def compute_angle_fraction(x):
    return np.arctan2(x[1], x[0]) / (2 * np.pi) % 1


def make_proved_sampler(logpdf=None, **options):
    sampler = ars_nb.Sampler(logpdf, **options)
    assert sampler.is_proved and sampler.method == "interval", sampler.reason
    return sampler


def assert_integral(sampler, integral):
    low, high = sampler.log_norm_bounds
    assert low <= np.log(integral) <= high < low + 1.5
    assert abs(sampler.log_norm - np.log(integral)) <= 5 * sampler.log_norm_error + 1e-8


# The draws


def triangle_pdf(x):
    if x[1] > x[0]:
        return 0.0
    return x[1]


def half_ring_logpdf(x):
    return 0.0 if x[1] > 0 and 1 < math.hypot(x[0], x[1]) < 2 else -math.inf


def clayton_pdf(u):
    """Its powers overflow near zero, where they leave 0 times infinity."""
    return 3 * (u[0] * u[1]) ** -3 * (u[0] ** -2 + u[1] ** -2 - 1) ** -2.5


def transform_to_polar(x):
    return [np.hypot(*x), 4 * compute_angle_fraction(x)]


def make_scaled_case(a, b):
    return (
        {"logpdf": lambda x: normal(x[0] / a - 3) + normal(x[1] / b - x[0] / a), **PLANE},
        2 * np.pi * a * b,
        lambda x: N.cdf([x[0] / a - 3, x[1] / b - x[0] / a]),
    )


DENSITIES = {  # the arguments, the integral, and a map of the draws to independent uniforms
    "tilted": ({"logpdf": correlated_normal, **PLANE}, 2 * np.pi, decorrelate_to_uniforms),
    "vectorized": (
        {"logpdf": correlated_normal, "vectorized": True, **PLANE},
        2 * np.pi,
        decorrelate_to_uniforms,
    ),
    "one at a time": (
        {"logpdf": correlated_normal, "vectorized": False, **PLANE},
        2 * np.pi,
        decorrelate_to_uniforms,
    ),
    "ring": (
        {"logpdf": lambda x: normal((x[0] ** 2 + x[1] ** 2 - 9) / 0.1), **PLANE},
        np.pi * 0.1 * np.sqrt(2 * np.pi),
        lambda x: [N.cdf(x[0] ** 2 + x[1] ** 2, 9, 0.1), compute_angle_fraction(x)],
    ),
    "triangle": (
        {"pdf": triangle_pdf, **SQUARE},
        1 / 6,
        lambda x: [x[0] ** 3, (x[1] / x[0]) ** 2],
    ),
    "half ring": (
        {"logpdf": half_ring_logpdf, **PLANE},
        1.5 * np.pi,
        lambda x: [(x[0] ** 2 + x[1] ** 2 - 1) / 3, 2 * compute_angle_fraction(x)],
    ),
    "three variables": (
        {
            "logpdf": lambda x: 3 * np.log(x[0]) - x[0] * (1 + x[1]) + normal(x[2] - x[0] / 4),
            "domain": [POSITIVE, POSITIVE, None],
            "prove": True,
        },
        2 * np.sqrt(2 * np.pi),
        lambda x: [stats.gamma.cdf(x[0], 3), -np.expm1(-x[0] * x[1]), N.cdf(x[2] - x[0] / 4)],
    ),
    "four variables": (
        {
            "logpdf": lambda x: normal(x[0]) + normal(x[1:] - x[:-1] / 2).sum(),
            "domain": [(-9, 9)] * 4,
        },
        (2 * np.pi) ** 2,
        lambda x: N.cdf([x[0], *(x[1:] - x[:-1] / 2)]),
    ),
    "a pole at a corner": (
        {"pdf": lambda x: (np.hypot(*x) < 1) / np.hypot(*x), **SQUARE},
        np.pi / 2,
        transform_to_polar,
    ),
    "poles along edges": ({"pdf": lambda x: (x[0] * x[1]) ** -0.5, **SQUARE}, 4, np.sqrt),
    "0/0 at a corner": (
        {"pdf": lambda x: (x @ x < 1) * x[0] * x[1] / (x @ x), **SQUARE},
        1 / 4,
        lambda x: [x[0] ** 2 + x[1] ** 2, x[1] ** 2 / (x[0] ** 2 + x[1] ** 2)],
    ),
    "copula": (
        {"pdf": clayton_pdf, **SQUARE},
        1,
        lambda u: [u[0], u[0] ** -3 * (u[0] ** -2 + u[1] ** -2 - 1) ** -1.5],
    ),
    "heavy tails": (
        {"logpdf": lambda x: -1.25 * np.log1p(2 * (x[0] ** 2 + x[1] ** 2)), **PLANE},
        2 * np.pi,
        lambda x: transform_t_to_uniforms(x, 0, np.eye(2), 0.5),
    ),
    "tiny units": make_scaled_case(1e-60, 1e-40),
    "huge units": make_scaled_case(1e60, 1e40),
    "mixed units": make_scaled_case(1e-30, 1e30),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_sampler_proves_and_fits_multivariate_density(name):
    options, integral, uniforms = DENSITIES[name]
    sampler = make_proved_sampler(**options)
    assert_integral(sampler, integral)
    assert_independent_uniforms(uniforms(sampler.sample(20_000, rng=1).T))
    assert_integral(sampler, integral)


@pytest.mark.parametrize(
    "side, location, sd",
    [((-50, 50), (31.4, -27.1), 1e-5), (None, (31.4, -27.1), 1e-5), (None, (3e9, -7e8), 10)],
    ids=["in a box", "on the plane", "past any truncation limit"],
)
def test_proof_finds_narrow_distant_mode(side, location, sd):
    sampler = make_proved_sampler(add_narrow_mode(normal_2d, location, sd), dim=2, domain=side)
    x = sampler.sample(10_000, rng=1)
    is_narrow = x[:, 0] > 15
    assert_frequency(is_narrow, 0.5)
    assert_independent_uniforms(N.cdf(np.where(is_narrow, (x - location).T / sd, x.T)))
    assert_integral(sampler, 4 * np.pi)
    assert "whole domain" in sampler.reason
    broad, narrow = sorted(sampler.modes.tolist())
    assert_allclose([broad, np.subtract(narrow, location) / sd], 0, atol=0.02)


def test_modes_have_equal_probability_when_density_is_periodic():
    sampler = make_proved_sampler(
        lambda x: 20 * np.cos(2 * np.pi * x).sum(axis=0), domain=[(0.5, 7.5)] * 2
    )
    x = sampler.sample(20_000, rng=1).T
    within = stats.vonmises.cdf(2 * np.pi * (x - np.rint(x)), 20)
    assert_independent_uniforms(within)
    assert (
        stats.chisquare(np.bincount([7, 1] @ (np.rint(x) - 1).astype(int), minlength=49))[1] > 1e-6
    )
    assert_integral(sampler, (7 * special.i0(20)) ** 2)


def test_modes_are_sorted_by_decreasing_probability():
    centres, weights = np.array([[-8, 3], [0, -9], [7, 7]]), [0.2, 0.7, 0.1]

    def pdf(x):
        return sum(w * np.exp(normal_2d(x - c)) for w, c in zip(weights, centres, strict=True))

    assert_allclose(make_proved_sampler(pdf=pdf, dim=2).modes, centres[[1, 0, 2]], atol=0.02)


def test_proved_sampler_fits_with_named_domain_and_args():
    def logpdf(mean, precision, shape):
        return (shape - 0.5) * np.log(precision) - precision * (1 + (mean - 2) ** 2 / 2)

    sampler = make_proved_sampler(logpdf, domain={"precision": POSITIVE, "mean": None}, args=(4,))
    draws = sampler.sample((2, 5000), rng=1)
    assert isinstance(draws, ars_nb.Draws) and draws["mean"].shape == (2, 5000)
    mean, precision = draws["mean"].ravel(), draws["precision"].ravel()
    assert_independent_uniforms([stats.gamma.cdf(precision, 4), N.cdf((mean - 2) * precision**0.5)])
    assert_integral(sampler, 6 * np.sqrt(2 * np.pi))
    assert_allclose(sampler.modes, [[3.5, 2]], atol=0.02)


def test_log_norm_error_is_calibrated_when_proved():
    saved, scores = pickle.dumps(make_proved_sampler(correlated_normal, dim=2)), []
    for seed in range(200):
        (sampler := pickle.loads(saved)).sample(1500, rng=seed)
        scores.append((sampler.log_norm - np.log(2 * np.pi)) / sampler.log_norm_error)
    assert abs(np.mean(scores)) < 0.35 and 0.75 < np.std(scores) < 1.25  # five standard errors


def test_log_norm_bounds_tighten_when_sampler_is_reused():
    sampler = make_proved_sampler(correlated_normal, dim=2)
    first = np.diff(sampler.log_norm_bounds)
    assert sampler.sample(rng=0).shape == (2,) and sampler.sample(0).shape == (0, 2)
    x = np.vstack([sampler.sample(5000, rng=seed) for seed in range(60)])
    assert_independent_uniforms(decorrelate_to_uniforms(x.T))
    assert np.diff(sampler.log_norm_bounds) < first / 3 and sampler.n_evals < len(x) / 4
    assert_integral(sampler, 2 * np.pi)


# Discrete densities


def assert_fits_pmf(k, masses):
    """Run a chi-square test of the pairs `k` against `masses`, with rare pairs in one bin."""
    observed, expected = np.zeros(masses.shape), len(k) * masses / masses.sum()
    np.add.at(observed, tuple(k.T), 1)
    assert k.dtype == np.int64 and k.min() >= 0 and not observed[masses == 0].any()
    is_rare = expected <= max(20, expected[masses > 0].min())
    bins = (np.r_[counts[~is_rare], counts[is_rare].sum()] for counts in (observed, expected))
    assert stats.chisquare(*bins).pvalue > 1e-6


def test_sampler_proves_and_fits_when_discrete():
    def logpmf(k):
        return k[0] * np.log(6) - special.gammaln(k[0] + 1) - abs(k[1] - k[0]) / 2 - k[1] / 4

    sampler = make_proved_sampler(logpmf, domain=[POSITIVE] * 2, discrete=True)
    masses = np.exp(logpmf(np.indices((80, 80))))
    assert "interval arithmetic" in sampler.reason
    assert_fits_pmf(sampler.sample(50_000, rng=1), masses)
    assert_integral(sampler, masses.sum())
    assert sampler.modes.tolist() == [list(np.unravel_index(masses.argmax(), masses.shape))]


def test_small_grid_is_enumerated_when_untraceable():
    sampler = make_proved_sampler(
        pdf=lambda k: math.gcd(*k) - 1.0 * (k[0] > 0), domain=[(0, 12), (0, 9)], discrete=True
    )
    masses = np.gcd(*np.indices((13, 10))) - 1.0 * (np.arange(13) > 0)[:, None]
    assert "every value" in sampler.reason
    assert_fits_pmf(sampler.sample(50_000, rng=1), masses)
    assert_allclose(sampler.log_norm_bounds, np.log(masses.sum()))


def test_exception_propagates_when_grid_is_enumerated():
    with pytest.raises(ZeroDivisionError):
        ars_nb.sample(pdf=lambda k: 1 / (math.gcd(*k) - 2) ** 2, domain=[(1, 9)] * 2, discrete=True)


@pytest.mark.parametrize(
    "logpmf, domain",
    [
        (make_untraceable(normal_2d), [POSITIVE] * 2),
        (make_untraceable(normal_2d), [(0, 1000)] * 2),
        (lambda k: -k[1], [POSITIVE] * 2),
        (lambda k: -1.1 * np.log(k).sum(), [(1, None)] * 2),
    ],
    ids=["untraceable", "too many to list", "improper", "past the largest integer"],
)
def test_discrete_sample_raises_when_no_proof_exists(logpmf, domain):
    with pytest.raises(ars_nb.NotProvedError, match="integers need a proof"):
        ars_nb.sample(logpmf, domain=domain, discrete=True)


@pytest.mark.parametrize("dim, prove", [(5, None), (2, False)])
def test_small_grid_is_enumerated_when_tracing_is_skipped(dim, prove):
    options = {"domain": [(0, 3)] * dim, "discrete": True, "prove": prove, "rng": 1}
    k = ars_nb.sample(lambda k: -k.sum(), 4000, **options)
    for column in k.T:
        assert_frequency(column == 0, 1 / np.exp(-np.arange(4)).sum())


# The options


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"logpdf": lambda x: normal_2d(x) + 0 * special.sici(x[0])[0], "dim": 2}, "sici"),
        ({"logpdf": lambda x: normal(x).sum(), "dim": 5}, "5 coordinates"),
        ({"logpdf": lambda w: np.log(w).sum(), "domain": ars_nb.Simplex(3)}, "Simplex"),
        ({"logpdf": normal_2d, "dim": 2, "r": 1}, "r or transform"),
    ],
)
def test_sampler_raises_or_reports_reason_when_unprovable(options, cause):
    with pytest.raises(ars_nb.NotProvedError, match=cause):
        ars_nb.Sampler(**options, prove=True)
    sampler = ars_nb.Sampler(**options)
    assert cause in sampler.reason and not sampler.is_proved and sampler.log_norm_bounds is None


@pytest.mark.parametrize("prove", [False, None])
def test_function_is_traced_only_when_proof_is_enabled(prove, monkeypatch):
    """Tracing runs a copy of the function, so the function's own log would not show it."""
    seen, traces, original = [], [], IntervalEvaluator.run_path
    monkeypatch.setattr(
        IntervalEvaluator, "run_path", lambda *args: traces.append(1) or original(*args)
    )
    ars_nb.sample(lambda x: seen.append(x) or normal_2d(x), 100, dim=2, prove=prove, rng=1)
    assert seen and all(isinstance(x, np.ndarray) and x.dtype == float for x in seen)
    assert bool(traces) == (prove is None)


def test_draws_are_identical_for_threads_and_processes():
    def run(workers):
        sampler = make_proved_sampler(correlated_normal, dim=2)
        return sampler.sample(200_000, rng=1, workers=workers), sampler.n_evals

    x, n_evals = run(2)
    assert_independent_uniforms(decorrelate_to_uniforms(x.T))
    assert len(np.unique(x[:, 0])) == len(x)
    with ProcessPoolExecutor(2) as pool:
        for other, count in (run(5), run(pool)):
            assert np.array_equal(other, x) and count == n_evals


@pytest.mark.parametrize("workers", [1, 2])
def test_progress_completes_without_changing_draws(workers, capsys):
    run = partial(ars_nb.sample, normal_2d, 30_000, dim=2, prove=True, rng=1, workers=workers)
    shown, bars = run(progress=True), capsys.readouterr().err
    assert "set-up" in bars and "100%" in bars and np.array_equal(shown, run())


def test_sampler_gives_same_draws_after_pickling():
    sampler = make_proved_sampler(correlated_normal, dim=2)
    sampler.sample(100, rng=1)
    sampler_copy = pickle.loads(pickle.dumps(sampler))
    assert np.array_equal(sampler_copy.sample(50_000, rng=2), sampler.sample(50_000, rng=2))
    assert repr(sampler_copy) == repr(sampler) and "boxes" in repr(sampler_copy)


def test_plots_do_not_modify_proved_sampler():
    sampler = make_proved_sampler(
        lambda x: 2 * np.log(x[0]) - x[0] + normal(x[1]), domain=[POSITIVE, None]
    )
    x, n_evals = sampler.sample(500, rng=1), sampler.n_evals
    assert {"accepted", "rejected"} < {
        line.get_label() for line in ars_nb.plot_region(sampler).lines
    }
    ax = ars_nb.plot_fit(x, sampler, transformed=True)
    assert "transformed" in ax.get_xlabel() and ax.collections
    assert sampler.is_proved and sampler.n_evals == n_evals


# Functions that are not densities, or that float64 cannot represent


def logistic(t):
    return np.exp(t) / (1 + np.exp(t))


def separated_data_logpdf(b):
    """No datum contradicts an infinite slope, whose prior is flat."""
    return normal(b[0]) + np.log(logistic(b[0] + b[1] * np.array([0.5, 1, 2]))).sum()


IMPROPER = {
    "flat along an axis": {"logpdf": lambda x: normal(x[0]), **PLANE},
    "flat along a diagonal": {"logpdf": lambda x: normal(x[0] - x[1]), **PLANE},
    "a slow tail": {"logpdf": lambda x: -np.log1p(x[0] ** 2 + x[1] ** 2), **PLANE},
    "a low floor": {"logpdf": lambda x: np.logaddexp(correlated_normal(x), -60), **PLANE},
    "a strong pole": {"pdf": lambda x: 1 / (x[0] ** 2 + x[1] ** 2), **SQUARE},
    "until exp overflows": {"logpdf": lambda x: np.log(logistic(x[0])) + normal(x[1]), **PLANE},
    "separated data": {"logpdf": separated_data_logpdf, **PLANE},
}


@pytest.mark.parametrize("name", IMPROPER)
def test_proof_raises_when_density_is_improper(name, monkeypatch):
    monkeypatch.setattr(box_proof, "EXTENDED_BUDGET", box_proof.DEFAULT_BUDGET)
    with pytest.raises(ars_nb.SamplingError):
        ars_nb.Sampler(**IMPROPER[name], prove=True)


@pytest.mark.parametrize("prove", [None, False])
@pytest.mark.parametrize("name", IMPROPER)
def test_sample_raises_when_density_is_improper(name, prove):
    with pytest.raises(ars_nb.SamplingError, match="finite integral|overflows"):
        ars_nb.sample(size=1000, prove=prove, rng=1, **IMPROPER[name])


def test_sample_raises_when_function_overflows_in_bounded_domain():
    """The density is level up to 2000, and the function is NaN past 710."""
    with pytest.raises(ars_nb.SamplingError, match="overflows"):
        ars_nb.sample(lambda x: np.log(logistic(x[0])), domain=[(-10, 2000), (0, 1)])


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"logpdf": lambda x: normal((x[0] - 1e6) / 1e-9) + normal(x[1]), **PLANE}, "too narrow"),
        ({"pdf": lambda x: (1 - x[1]) ** -0.9, **SQUARE}, "closer to the pole"),
        ({"pdf": lambda x: x[0] + x[1] - 0.2, **SQUARE}, "negative"),
        ({"pdf": lambda x: np.hypot(x[0] - 0.3, x[1] - 0.7) - 0.1, **SQUARE}, "negative"),
        ({"logpdf": lambda x: -np.inf, **PLANE}, "zero"),
    ],
)
def test_sample_error_names_cause_when_density_is_invalid(options, cause):
    with pytest.raises(ars_nb.SamplingError, match=cause):
        ars_nb.sample(size=1000, rng=1, **options)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyError])
@pytest.mark.parametrize("radius", [0.5, 0.02])
def test_exception_propagates_when_raised_in_bulk(error, radius):
    def logpdf(x):
        if abs(x[0] - 0.9) < radius and abs(x[1] - 0.7) < radius:
            raise error("in the bulk")
        return normal_2d(x)

    with pytest.raises(error, match="in the bulk"):
        ars_nb.sample(logpdf, 100_000, dim=2, rng=1)


def test_sample_raises_when_function_changes_between_calls():
    sd = [1.0]
    sampler = make_proved_sampler(lambda x: normal_2d(x / sd[0]), dim=2)
    sd[0] = 1.01
    with pytest.raises(ars_nb.SamplingError, match="change between calls"):
        sampler.sample()


# Verification of the bounds


def patch_traced_function(monkeypatch, other):
    """Make every proof trace `other` instead of the user's function."""
    monkeypatch.setattr(
        branch_and_bound, "IntervalEvaluator", lambda _: IntervalEvaluator(Target(other, dim=2))
    )


def make_stepped_normal(step, low, high):
    """Return a normal log-density with `step` added where `low` < x[1] < `high`."""
    return lambda x: normal_2d(x) + np.where((low < x[1]) & (x[1] < high), step, 0)


TRACE_MISMATCHES = {  # the function that is traced, and the one that is evaluated
    "higher": (normal_2d, make_stepped_normal(1.0, 1, 2)),
    "lower": (normal_2d, make_stepped_normal(-1.0, 1, 2)),
    "zero in the mass": (normal_2d, make_stepped_normal(-np.inf, 1, 2)),
    "NaN in the mass": (normal_2d, make_stepped_normal(np.nan, 1, 2)),
    "traced as zero": (make_stepped_normal(-np.inf, 4, np.inf), normal_2d),
    "within the linear bounds": (normal_2d, make_stepped_normal(1e-6, 1, 2)),
    "far from the mass": (normal_2d, make_stepped_normal(np.inf, 1e3, np.inf)),
}


@pytest.mark.parametrize("kind", TRACE_MISMATCHES)
def test_setup_raises_when_trace_differs_from_function(kind, monkeypatch):
    traced, actual = TRACE_MISMATCHES[kind]
    patch_traced_function(monkeypatch, traced)
    with pytest.raises(ars_nb.NotProvedError, match="outside its bounds"):
        ars_nb.Sampler(actual, dim=2, prove=True)


def test_setup_raises_when_mistraced_branch_has_no_anchor(monkeypatch):
    def make_branching_logpdf(step):
        return lambda x: normal_2d(x) - (step if 7.001 < x[1] < 7.002 else 0)

    patch_traced_function(monkeypatch, make_branching_logpdf(1))
    with pytest.raises(ars_nb.NotProvedError, match=r"7\.00\d+.*outside its bounds"):
        ars_nb.Sampler(make_branching_logpdf(2), dim=2, prove=True)


@pytest.mark.parametrize("size", [1500, 300_000], ids=["by a proposal", "by a new box"])
def test_sample_raises_when_bounds_are_violated_after_setup(size, monkeypatch):
    """`offset` is added to the function except at the points that the set-up evaluated."""
    evaluated, offset = set(), [0.0]

    def logpdf(x):
        if not offset[0]:
            evaluated.add(tuple(x))
        return normal_2d(x) + (0 if tuple(x) in evaluated else offset[0])

    patch_traced_function(monkeypatch, normal_2d)
    sampler = make_proved_sampler(logpdf, dim=2, vectorized=False, prove=True)
    offset[0] = 3.0 if size < 2000 else 1e-6  # the proposals' bounds hide a small offset
    for _ in range(2):
        with pytest.raises(ars_nb.NotProvedError, match="outside its bounds"):
            sampler.sample(size, rng=1)


def test_sampler_warns_and_falls_back_when_proof_is_withdrawn(monkeypatch):
    patch_traced_function(monkeypatch, normal_2d)
    sampler = make_proved_sampler(make_stepped_normal(np.log(2), 0.9003, 0.9013), dim=2)
    sampler.sample(10, rng=1)
    with pytest.warns(ars_nb.SamplingWarning, match="earlier calls"):
        x = sampler.sample(1_000_000, rng=1)
    assert sampler.method == "ratio" and "outside its bounds" in sampler.reason
    mass = np.diff(N.cdf([0.9003, 0.9013])).item()
    assert_frequency(abs(x[:, 1] - 0.9008) < 0.0005, 2 * mass / (1 + mass))


def test_search_finds_mode_from_failed_proof(monkeypatch):
    logpdf = add_narrow_mode(normal_2d, (400, -70), 0.01)
    assert (
        len(ars_nb.Sampler(logpdf, dim=2, prove=False).modes) == 1
    )  # the search alone misses the mode
    monkeypatch.setattr(box_proof, "MIN_DEFAULT_RATE", 1.0)  # which no proof reaches
    sampler = ars_nb.Sampler(logpdf, dim=2)
    assert not sampler.is_proved
    assert_frequency(sampler.sample(4000, rng=1)[:, 0] > 200, 0.5)


# Truncation limits


@pytest.mark.parametrize(
    "options, message",
    [
        ({"logpdf": correlated_normal, **PLANE}, "lies beyond"),
        ({"pdf": clayton_pdf, **SQUARE}, "of zero"),
    ],
)
def test_reason_reports_truncation_when_boxes_are_excluded(options, message):
    sampler = make_proved_sampler(**options)
    assert message in sampler.reason and "whole domain" not in sampler.reason
    sampler.sample(20_000, rng=1)
    assert message in repr(sampler)


def test_reason_reports_no_outer_truncation_when_domain_is_bounded():
    assert "beyond" not in ars_nb.Sampler(correlated_normal, domain=[(-1e9, 1e9)] * 2).reason


def test_proof_finds_narrow_mode_inside_truncation_limit():
    sampler = make_proved_sampler(add_narrow_mode(correlated_normal, (3e4, -7e3), 0.1), dim=2)
    assert "lies beyond" in sampler.reason
    assert_frequency(sampler.sample(4000, rng=1)[:, 0] > 1e4, 0.5)


def test_truncation_keeps_mode_given_in_init():
    logpdf, init = add_narrow_mode(correlated_normal, (3e14, -7e13), 1e6), [(0, 0), (3e14, -7e13)]
    assert_frequency(ars_nb.sample(logpdf, 4000, dim=2, init=init, rng=1)[:, 0] > 1e9, 0.5)


@pytest.mark.parametrize("prove", [False, None])
def test_truncation_keeps_mode_found_by_search(prove):
    x = ars_nb.sample(
        add_narrow_mode(correlated_normal, (3e9, -7e8), 1e8), 4000, dim=2, prove=prove, rng=1
    )
    assert_frequency(x[:, 0] > 1e9, 0.5)


# Budgets and interruptions


@pytest.mark.parametrize("count, cause", [(10**6, "more operations"), (2000, "do not close")])
def test_proof_stops_within_budget_when_function_is_expensive(count, cause, monkeypatch):
    data, numbers, original = np.linspace(-1, 1, count), [], IntervalEvaluator.enclose_uncounted

    def enclose_uncounted(self, left, *args, **options):
        numbers.append(left.shape[-1] * count)  # each cell takes at least one for each datum
        return original(self, left, *args, **options)

    monkeypatch.setattr(IntervalEvaluator, "enclose_uncounted", enclose_uncounted)
    target = Target(lambda x: normal(x[0] + x[1] * data + x[2] * data**2).sum(), dim=3)
    with pytest.raises(ars_nb.NotProvedError, match=cause):
        box_proof.BoxProof(target).close()
    assert 0 < sum(numbers) < box_proof.DEFAULT_BUDGET


@pytest.mark.parametrize(
    "patch_target", [(box_proof, "split_boxes"), (verification, "evaluate_on_floats")]
)
@pytest.mark.parametrize("after", [0, 1])
def test_sampler_remains_valid_when_tightening_is_interrupted(patch_target, after, monkeypatch):
    sampler, original, calls = (
        make_proved_sampler(correlated_normal, dim=2),
        getattr(*patch_target),
        [],
    )

    def interrupted(*args):
        calls.append(result := original(*args))
        if len(calls) > after:
            raise KeyboardInterrupt
        return result

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(*patch_target, interrupted)
        for size in (200_000, 2_000_000):
            sampler.sample(size, rng=1)
    assert_independent_uniforms(decorrelate_to_uniforms(sampler.sample(50_000, rng=2).T))
    assert sampler.is_proved and sampler.engine.boxes.is_verified.all()
    assert_integral(sampler, 2 * np.pi)


@pytest.mark.parametrize("factor", [-0.5, 0.5])
def test_enclosure_has_one_sign_for_scaled_square(factor):
    evaluator = IntervalEvaluator(Target(lambda x: factor * (z := x[0] - x[1]) * -(z / 2), dim=2))
    value = evaluator.compute_enclosure(np.zeros((2, 1)), np.full((2, 1), 2.0)).value
    assert [value.low[0], value.high[0]] == sorted([0, -2 * factor])


THINNED_POISSON = {
    "scipy.stats": lambda k: stats.poisson.logpmf(k[0], 20) + stats.binom.logpmf(k[1], k[0], 0.5),
    "gammaln": lambda k: k[0] * np.log(10) - special.gammaln([k[1] + 1, k[0] - k[1] + 1]).sum(),
    "lgamma": lambda k: (
        k[0] * math.log(10) - math.lgamma(k[1] + 1) - math.lgamma(k[0] - k[1] + 1)
        if k[1] <= k[0]
        else -math.inf
    ),
}


@pytest.mark.parametrize("name", THINNED_POISSON)
def test_sample_fits_when_one_count_bounds_another(name):
    k = ars_nb.sample(THINNED_POISSON[name], 8000, domain=[POSITIVE] * 2, discrete=True, rng=1)
    kept, removed = k[:, 1], k[:, 0] - k[:, 1]
    assert_frequency((kept < 10) & (removed < 8), stats.poisson.cdf([9, 7], 10).prod())


@pytest.mark.parametrize(
    "logpdf, cdf",
    [
        (lambda x: -0.96 * np.log(x) - x, stats.gamma(0.04).cdf),
        (lambda x: -0.975 * np.log(x) - x, stats.gamma(0.025).cdf),
        (lambda x: -1.05 * np.log1p(x), stats.lomax(0.05).cdf),
    ],
)
def test_strong_pole_or_slow_tail_is_proved_with_a_uniform_axis(logpdf, cdf):
    sampler = ars_nb.Sampler(lambda x: logpdf(x[0]), domain=[(0, None), (0, 1)])
    x, y = sampler.sample(5000, rng=1).T
    assert sampler.is_proved
    assert_independent_uniforms([cdf(x), y])
