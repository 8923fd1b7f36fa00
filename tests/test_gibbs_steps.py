"""`arms` on multimodal, heavy-tailed and singular densities, and the probes of `draw`."""

import math
from math import inf, log, log1p

import numpy as np
import pytest
from scipy import stats

import ars_nb
from ars_nb.adaptive import many_draws, metropolis, one_draw
from tests.distributions import POSITIVE, Mixture, assert_fits_cdf, normal, warnings_as_errors

pytestmark = warnings_as_errors


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def make_two_modes(first, second, sd=1.0, log_weight=0.0):
    return lambda x: np.logaddexp(normal((x - first) / sd), normal((x - second) / sd) + log_weight)


def make_gap(threshold):
    return lambda x: -x * x / 2 if abs(x) > threshold else -inf


def make_tails(threshold):
    return [stats.truncnorm(-inf, -threshold), stats.truncnorm(threshold, inf)]


def run_chain(logpdf, start, step_count, rng, **options):
    chain = np.empty(step_count)
    for index in range(step_count):
        chain[index] = start = ars_nb.arms(logpdf, start, rng, **options)
    return chain


POLES = {  # the log-density, its domain and the distribution
    "gamma": (lambda x: -0.87 * log(x) - x, POSITIVE, stats.gamma(0.13)),
    "strong": (lambda x: -0.98 * log(x) - x, POSITIVE, stats.gamma(0.02)),
    "wide": (lambda x: -0.87 * log(x) - x / 1e6, POSITIVE, stats.gamma(0.13, 0, 1e6)),
    "narrow": (lambda x: -0.87 * log(x) - x * 1e9, POSITIVE, stats.gamma(0.13, 0, 1e-9)),
    "beta": (lambda x: -0.8 * log(x) - 0.8 * log1p(-x), (0, 1), stats.beta(0.2, 0.2)),
    "upper": (lambda x: -0.7 * log(-x) - (-x) ** 0.3, (None, 0), stats.weibull_max(0.3)),
}
DIFFICULT_CASES = {  # the log-density, the options of arms, and components of equal probability
    "two modes": (make_two_modes(0, 15), {}, [stats.norm(0), stats.norm(15)]),
    "offset": (make_two_modes(300, 320), {}, [stats.norm(300), stats.norm(320)]),
    "wide": (make_two_modes(0, 2e4, 1e3), {}, [stats.norm(0, 1e3), stats.norm(2e4, 1e3)]),
    "gap": (make_gap(2.5), {"domain": (-10, 10)}, make_tails(2.5)),
    "deep gap": (make_gap(6), {"scale": 10.0}, make_tails(6)),
    "Cauchy": (lambda x: -log1p(x * x), {}, [stats.cauchy()]),
    "Student": (lambda x: -0.85 * log1p((x - 50) ** 2 / 0.7), {}, [stats.t(0.7, 50)]),
    "unstated pole": (lambda x: -0.7 * log(x) - x if x > 0 else -inf, {}, [stats.gamma(0.3)]),
    "pole and mode": (
        lambda x: np.logaddexp(-0.8 * log(x) - x - math.lgamma(0.2), normal(x - 9) - 0.918939),
        {"domain": POSITIVE},
        [stats.gamma(0.2), stats.norm(9)],
    ),
}


@pytest.mark.parametrize("name", POLES)
def test_arms_draws_exactly_when_a_pole_transforms_to_a_concave_density(name, rng):
    logpdf, domain, distribution = POLES[name]
    chain = run_chain(logpdf, distribution.median(), 2000, rng, domain=domain)
    assert_fits_cdf(chain, distribution.cdf)


def test_arms_keeps_the_probability_that_rounds_to_a_bound(rng):
    chain = run_chain(lambda x: -0.95 * log(x - 100) - x, 101.0, 3000, rng, domain=(100, None))
    edges = np.array([0, 1e-13, 1e-10, 1e-6, 1e-2, inf])  # a quarter is in the first bin
    expected = len(chain) * np.diff(stats.gamma(0.05).cdf(edges))
    assert chain.min() > 100
    assert stats.chisquare(np.histogram(chain - 100, edges)[0], expected).pvalue > 1e-6


@pytest.mark.parametrize(
    "logpdf", [lambda x: -log(x) - x, lambda x: -2 * log(x) - x, lambda x: -0.5 * log(x)]
)
def test_arms_raises_when_power_is_not_integrable(logpdf, rng):
    with pytest.raises(ars_nb.NotIntegrableError):
        run_chain(logpdf, 1.0, 10, rng, domain=POSITIVE)


@pytest.mark.parametrize("name", DIFFICULT_CASES)
def test_arms_preserves_exact_draws_in_one_step(name, rng, monkeypatch):
    monkeypatch.setattr(
        metropolis, "WALK_PROBABILITY", 1.0
    )  # so that an error in the random walk shows
    logpdf, options, components = DIFFICULT_CASES[name]
    start = np.choose(
        rng.integers(len(components), size=4000),
        [component.rvs(4000, random_state=rng) for component in components],
    )
    assert_fits_cdf(
        [ars_nb.arms(logpdf, x, rng, **options) for x in start], Mixture(*components).cdf
    )


@pytest.mark.parametrize("name", DIFFICULT_CASES)
def test_arms_chain_covers_the_distribution(name, rng):
    logpdf, options, components = DIFFICULT_CASES[name]
    chain = run_chain(logpdf, components[-1].median(), 12_000, rng, **options)
    uniforms = Mixture(*components).cdf(chain)
    # At least 60 changes of mode are expected, so 0.25 is about four standard errors.
    assert np.mean(uniforms < 0.5) == pytest.approx(0.5, abs=0.25)
    assert uniforms.min() < 0.01 and uniforms.max() > 0.99


def test_arms_does_not_overflow_a_light_tail(rng):
    for logpdf, distribution in [
        (lambda x: 0.01 * x - math.exp(x), stats.loggamma(0.01)),
        (lambda x: x - 2 * log(1 + math.exp(x)), stats.logistic()),
    ]:
        assert_fits_cdf(run_chain(logpdf, 0.0, 4000, rng), distribution.cdf)
        assert_fits_cdf([ars_nb.draw(logpdf, 0.0, rng) for _ in range(4000)], distribution.cdf)


def test_compiled_arms_matches_python_chain():
    numba = pytest.importorskip("numba")

    def logpdf(x, power):  # a pole at 0 if power < 0, and two modes
        return power * log(x) + np.logaddexp(-x, -((x - 30) ** 2) / 2)

    def run(logpdf, power, rng):
        chain = np.ones(3000)
        for index in range(1, len(chain)):
            chain[index] = ars_nb.arms(logpdf, chain[index - 1], rng, (power,), (0, None))
        return chain

    compiled_run, compiled_logpdf = numba.njit(run), numba.njit(logpdf)
    for power in (-0.6, 0.3):
        compiled = compiled_run(compiled_logpdf, power, np.random.default_rng(1))
        np.testing.assert_allclose(compiled, run(logpdf, power, np.random.default_rng(1)), 1e-6)
        assert 0.05 < np.mean(compiled > 20) < 0.95


def repeat_draw(logpdf, count, rng, **options):
    return [ars_nb.draw(logpdf, 0.1, rng, **options) for _ in range(count)]


def repeat_draw_each(logpdf, count, rng, **options):
    return ars_nb.draw_each(logpdf, np.full(count, 0.1), rng, **options)


with_draw_and_draw_each = pytest.mark.parametrize("run", [repeat_draw, repeat_draw_each])
SECOND_MODES = {
    "right": make_two_modes(0, 14),
    "left": make_two_modes(0, -30),
    "light": make_two_modes(0, 20, log_weight=-3),
    "narrow": make_two_modes(0.1, 0.12, 1e-3),
    "wide": make_two_modes(0, 2e4, 1e3),
    "past a zero": lambda x: np.where((abs(x) < 0.5) | (abs(x - 9) < 2), 0.0, -inf),
}


@with_draw_and_draw_each
@pytest.mark.parametrize("name", SECOND_MODES)
def test_probes_detect_a_second_mode(run, name, rng):
    with pytest.raises(ars_nb.NotLogConcaveError):
        run(SECOND_MODES[name], 10_000, rng)


@with_draw_and_draw_each
def test_probes_detect_a_second_mode_with_tangents(run, rng):
    with pytest.raises(ars_nb.NotLogConcaveError):
        run(make_two_modes(0, 30), 10_000, rng, dlogpdf=lambda x: 30 * (x > 15) - x)


def test_probes_detect_one_faulty_density_in_a_small_sweep(rng):
    def logpdf(x, distance):
        return np.logaddexp(normal(x), normal(x - distance))

    with pytest.raises(ars_nb.NotLogConcaveError, match="index 2"):
        for _ in range(3000):
            ars_nb.draw_each(logpdf, np.zeros(4), rng, each=([0, 0, 20, 0],))


def test_compiled_draw_detects_a_second_mode(rng):
    numba = pytest.importorskip("numba")
    logpdf = numba.njit(lambda x: np.logaddexp(-x * x / 2, -((x - 25) ** 2) / 2))
    run = numba.njit(lambda logpdf, rng: [ars_nb.draw(logpdf, 0.0, rng) for _ in range(10_000)])
    with pytest.raises(ars_nb.NotLogConcaveError):
        run(logpdf, rng)


@with_draw_and_draw_each
def test_probes_ignore_a_negligible_convex_tail(run, rng):
    def logpdf(x):  # convex beyond 9
        return np.logaddexp(normal(x), -35 - np.log1p(x * x))

    assert_fits_cdf(run(logpdf, 5000, rng, dlogpdf=np.negative, scale=1.5), stats.norm.cdf)


@with_draw_and_draw_each
def test_probes_stay_inside_the_domain(run, rng):
    def logpdf(x):
        assert np.all((x > -1) & (x < 7))
        return normal(x)

    assert_fits_cdf(run(logpdf, 5000, rng, domain=(-1, 7)), stats.truncnorm(-1, 7).cdf)


@pytest.mark.parametrize("run, module", [(repeat_draw, one_draw), (repeat_draw_each, many_draws)])
def test_probes_add_at_most_five_percent_of_evaluations(run, module, monkeypatch):
    def count_evaluations():
        sizes = []
        options = {"each": (np.zeros(20_000),)} if run is repeat_draw_each else {}

        def logpdf(x, *_):
            sizes.append(np.size(x))
            return normal(x)

        run(logpdf, 20_000, np.random.default_rng(1), dlogpdf=lambda x, *_: -x, **options)
        return sum(sizes)

    with_probes = count_evaluations()
    monkeypatch.setattr(module, "PROBE_PROBABILITY", 1e-12)
    assert 1 < with_probes / count_evaluations() < 1.05
