"""Collapsed sampling, on generated multilevel models whose posteriors are known."""

import pickle
import tracemalloc

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import ars_nb
from ars_nb import Integer, Sampler
from ars_nb.collapsed import independent_block
from ars_nb.collapsed.conditionals import LatentDensities, RowModel, make_scales
from ars_nb.collapsed.independent_block import PRECISE, IndependentBlock, IntegrationMethod
from ars_nb.collapsed.quadrature import locate_modes
from ars_nb.graph.arrays import VARIABLE
from ars_nb.graph.nodes import CURRENT_GRAPH, Graph, Node
from ars_nb.graph.rules import NODE_RULES
from tests.distributions import assert_fits_cdf, assert_frequency, make_untraceable

POSITIVE, DRAW_COUNT = (0, None), 2000


def assert_uniform(values):
    assert_fits_cdf(np.ravel(values), stats.uniform.cdf)


def assert_matches_marginal(sampler, values, grid, log_marginal):
    """`log_marginal` is the joint density on the even `grid`, with all else integrated out."""
    probabilities = special.softmax(log_marginal)
    edges = np.r_[0, grid + grid[0]]
    assert_uniform(np.interp(values, edges, np.r_[0, probabilities.cumsum()]))
    expected = special.logsumexp(log_marginal) + np.log(grid[1] - grid[0])
    assert sampler.method == "collapsed" and sampler.accuracy < 1e-5
    assert abs(sampler.log_norm - expected) < 4.5 * sampler.log_norm_error + 1e-3


def make_grid(upper, count=1000):
    return (np.arange(count) + 0.5) * upper / count


def make_linear_design(rng, kind):
    """Return a matrix from standard effects to rows."""
    group_count, row_count = rng.integers(5, 30), 60
    design = np.eye(group_count)[rng.integers(group_count, size=row_count)]
    if kind == "slopes":
        return np.c_[design, design * rng.normal(size=(row_count, 1))]
    if kind == "crossed":
        return np.c_[design, np.eye(6)[rng.integers(6, size=row_count)]]
    return design @ np.tri(group_count) / 3 if kind == "walk" else design


@pytest.mark.parametrize("style", ["centred", "non-centred", "loop"])
@pytest.mark.parametrize("kind", ["intercepts", "slopes", "crossed", "walk"])
def test_linear_mixed_model_has_exact_joint_distribution(kind, style):
    rng = np.random.default_rng([len(kind), len(style)])
    design = make_linear_design(rng, kind)
    effect_count = design.shape[1]
    y = design @ rng.normal(0, rng.choice([0.2, 1.0]), effect_count) + rng.normal(size=len(design))

    def logpdf(tau, u):
        if style == "non-centred":
            return stats.norm.logpdf(y, tau * (design @ u)).sum() + stats.norm.logpdf(u).sum() - tau
        total = stats.norm.logpdf(u, 0, tau).sum() - tau
        if style == "centred":
            return total + stats.norm.logpdf(y - design @ u).sum()
        for row, value in zip(design, y, strict=True):
            total += -((value - row @ u) ** 2 + np.log(2 * np.pi)) / 2
        return total

    sampler = Sampler(logpdf, domain={"tau": POSITIVE, "u": [None] * effect_count})
    draws, grid = sampler.sample(DRAW_COUNT, rng=rng), make_grid(6)
    eigenvalues, eigenvectors = np.linalg.eigh(design @ design.T)
    deviations = np.sqrt(1 + np.outer(grid**2, eigenvalues))
    log_marginal = stats.norm.logpdf(y @ eigenvectors, 0, deviations).sum(axis=1) - grid
    assert_matches_marginal(sampler, draws["tau"], grid, log_marginal)
    tau = draws["tau"][:, None]
    effects = draws["u"] * (tau if style == "non-centred" else 1)
    eigenvalues, eigenvectors = np.linalg.eigh(design.T @ design)
    precisions = eigenvalues + 1 / tau**2
    means = y @ design @ eigenvectors / precisions
    assert_uniform(stats.norm.cdf((effects @ eigenvectors - means) * np.sqrt(precisions)))


def make_gamma_poisson(rng, group_count, write_u=np.positive):
    """Return the log-density, the effects' domain, their conditional and the log-marginal."""
    exposure = 10 ** rng.uniform(-1, 2, group_count)
    counts = rng.poisson(exposure * rng.gamma(3, 1 / 3, group_count))

    def logpdf(a, u):
        log_prior = stats.gamma.logpdf(u, a + 1, scale=1 / (a + 1)).sum() - a / 2
        return log_prior + stats.poisson.logpmf(counts, exposure * write_u(u)).sum()

    def compute_log_marginal(a):
        return stats.nbinom.logpmf(counts, a + 1, (a + 1) / (a + 1 + exposure))

    def compute_cdf(u, a):
        return stats.gamma.cdf(u * (a + 1 + exposure), a + 1 + counts)

    return logpdf, POSITIVE, compute_cdf, compute_log_marginal


def make_disguised_gamma_poisson(rng, group_count):
    """The absolute value hides the conjugacy."""
    return make_gamma_poisson(rng, group_count, np.abs)


def make_beta_binomial(rng, group_count):
    trials = rng.integers(1, 80, group_count)
    successes = rng.binomial(trials, rng.beta(2, 4, group_count))

    def logpdf(a, u):
        log_prior = stats.beta.logpdf(u, 2, a + 2).sum() - a / 2
        return log_prior + stats.binom.logpmf(successes, trials, u).sum()

    def compute_cdf(u, a):
        return stats.beta.cdf(u, 2 + successes, a + 2 + trials - successes)

    return (
        logpdf,
        (0, 1),
        compute_cdf,
        lambda a: stats.betabinom.logpmf(successes, trials, 2, a + 2),
    )


def check_conjugate_model(make_model, seed, group_count, draw_count=DRAW_COUNT):
    rng = np.random.default_rng(seed)
    logpdf, bounds, compute_cdf, compute_log_marginal = make_model(rng, group_count)
    sampler = Sampler(logpdf, domain={"a": POSITIVE, "u": [bounds] * group_count})
    draws, grid = sampler.sample(draw_count, rng=rng), make_grid(40, 4000)
    log_marginal = compute_log_marginal(grid[:, None]).sum(axis=1) - grid / 2
    assert_matches_marginal(sampler, draws["a"], grid, log_marginal)
    assert_uniform(compute_cdf(draws["u"], draws["a"][:, None]))
    return sampler


@pytest.mark.parametrize(
    "make_model, method",
    [
        (make_gamma_poisson, "gamma conjugacy"),
        (make_disguised_gamma_poisson, "quadrature"),
        (make_beta_binomial, "quadrature"),
    ],
)
def test_bounded_effects_have_exact_joint_distribution(make_model, method, thorough):
    for seed in range(20 if thorough else 2):
        assert method in repr(check_conjugate_model(make_model, seed, 8 + 50 * (seed % 2)))


@pytest.mark.parametrize("write_u", [np.positive, np.abs])
def test_gamma_variance_near_zero_has_exact_marginal(write_u):
    """The counts are less spread than Poisson counts, so the density is highest at zero."""
    counts = np.random.default_rng(0).binomial(20, 0.5, 60)

    def logpdf(v, u):
        log_prior = stats.gamma.logpdf(u, 1 / v, scale=v).sum() - v
        return log_prior + stats.poisson.logpmf(counts, 10 * write_u(u)).sum()

    sampler = Sampler(logpdf, domain={"v": POSITIVE, "u": [POSITIVE] * 60})
    draws, grid = sampler.sample(DRAW_COUNT, rng=0), make_grid(0.2, 2000)
    terms = stats.nbinom.logpmf(counts[:, None], 1 / grid, 1 / (1 + 10 * grid))
    assert_matches_marginal(sampler, draws["v"], grid, terms.sum(axis=0) - grid)


def test_gamma_effect_with_no_integral_raises_with_its_name():
    counts = np.r_[3, 0, np.arange(1, 60)]
    with pytest.raises(ars_nb.NotIntegrableError, match=r"u\[1\]"):
        Sampler(lambda u: np.sum((counts - 1) * np.log(u) - u), domain={"u": [POSITIVE] * 61})


def test_gamma_effects_below_smallest_float_raise():
    with pytest.raises(ars_nb.SamplingError, match="error of"):
        ars_nb.sample(lambda u: np.sum(-0.999 * np.log(u) - u), 10, domain={"u": [POSITIVE] * 60})


@pytest.mark.parametrize("margin, is_exceeded", [(1.0, False), (0.05, True)])
def test_draws_follow_precise_marginal_when_loose_one_is_biased(margin, is_exceeded, monkeypatch):
    def add_bias(block, x, height, methods):
        results = compute_integrals(block, x, height, methods)
        for method, result in zip(methods, results, strict=True):
            if method == loose:
                result.log_mass[:] += 0.8 * np.tanh(x[0] - 2)[result.f.points] / len(block.indices)
            yield result

    loose, compute_integrals = IntegrationMethod(margin, 0), IndependentBlock.compute_integrals
    monkeypatch.setattr(independent_block, "REAL_PLANS", [[loose, PRECISE]])
    monkeypatch.setattr(IndependentBlock, "compute_integrals", add_bias)
    sampler = check_conjugate_model(make_disguised_gamma_poisson, 0, 8)
    assert sampler.engine.model.block.is_adaptive == is_exceeded


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_simulation_based_calibration_gives_uniform_ranks(family, thorough):
    """Talts et al. (2018): a parameter drawn from the prior is a draw from its own posterior."""

    def logpdf(tau, u, y):
        terms = -((y - u) ** 2) / 2 if family == "normal" else y * u - np.exp(u)
        return terms.sum() - u @ u / (2 * tau**2) - len(u) * np.log(tau) + np.log(tau) - 3 * tau

    def compute_statistics(tau, u, y):
        spread = np.linalg.norm(u, axis=-1) / tau
        return np.array([tau, u[..., 0], spread, u @ y])

    rng, ranks = np.random.default_rng(len(family)), []
    for _ in range(400 if thorough else 30):
        u = rng.normal(0, tau := rng.gamma(2, 1 / 3), 7)
        y = rng.normal(u) if family == "normal" else rng.poisson(np.exp(u))
        domain = {"tau": POSITIVE, "u": [None] * 7}
        draws = ars_nb.sample(logpdf, 99, domain=domain, args=(y,), rng=rng)
        is_below = compute_statistics(draws["tau"], draws["u"], y).T < compute_statistics(tau, u, y)
        ranks.append(is_below.sum(axis=0))
    for column in np.transpose(ranks):
        assert stats.kstest((column + rng.random(len(column))) / 100, "uniform").pvalue > 1e-4


def test_kinked_effects_change_to_adaptive_rule():
    y = np.array([-2, -0.5, 0, 0.2, 0.7, 1.5, 3])

    def logpdf(rate, u):
        return np.sum(np.log(rate / 2) - rate * abs(u) + stats.norm.logpdf(y, u)) - rate

    sampler = Sampler(logpdf, domain={"rate": POSITIVE, "u": [None] * 7})
    draws, grid = sampler.sample(DRAW_COUNT, rng=0), make_grid(20, 2000)

    def compute_log_halves(rate):  # the integrals over u < 0 and u > 0
        signed = np.array([-y, y])[:, None]
        return np.log(rate / 2) + rate**2 / 2 - rate * signed + special.log_ndtr(signed - rate)

    log_marginal = np.logaddexp(*compute_log_halves(grid[:, None])).sum(axis=1) - grid
    assert_matches_marginal(sampler, draws["rate"], grid, log_marginal)
    probabilities = special.softmax(compute_log_halves(draws["rate"][:, None]), axis=0)[1]
    assert_frequency(draws["u"][:, 1] > 0, probabilities[:, 1].mean())
    assert sampler.engine.model.block.is_adaptive


def test_narrow_student_effects_keep_probability_of_small_scale():
    """At a small scale each integrand is a spike, which a wide stencil straddles."""
    y, z = (
        np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2]) - 0.8,
        np.sinh(np.arange(-9, 9, 0.01)),
    )

    def logpdf(tau, u):
        return np.sum(stats.norm.logpdf(y, u) + stats.t.logpdf(u, 4, 0, tau)) - 2 * tau

    sampler = Sampler(logpdf, domain={"tau": POSITIVE, "u": [None] * 8})
    draws, grid = sampler.sample(DRAW_COUNT, rng=0), make_grid(4, 400)
    weights = stats.t.pdf(z, 4) * np.gradient(z)
    log_marginal = [np.log(stats.norm.pdf(y[:, None], tau * z) @ weights).sum() for tau in grid]
    assert_matches_marginal(sampler, draws["tau"], grid, log_marginal - 2 * grid)


@pytest.mark.parametrize("scale", [4, 400])
def test_unbounded_counts_have_exact_joint_distribution(scale):
    rng = np.random.default_rng(scale)
    seen = rng.poisson(0.5 * scale, 6)

    def logpdf(rate, count):
        log_prior = stats.poisson.logpmf(count, scale * rate).sum()
        return log_prior + stats.binom.logpmf(seen, count, 0.5).sum()

    sampler = Sampler(logpdf, domain={"rate": POSITIVE, "count": Integer(0, None, size=6)})
    draws, grid = sampler.sample(DRAW_COUNT, rng=rng), make_grid(4, 4000)
    log_marginal = stats.poisson.logpmf(seen, 0.5 * scale * grid[:, None]).sum(axis=1)
    assert_matches_marginal(sampler, draws["rate"], grid, log_marginal)
    unseen, distribution = (
        draws["count"] - seen,
        stats.poisson(0.5 * scale * draws["rate"][:, None]),
    )
    assert unseen.dtype == np.int64
    assert_uniform(distribution.cdf(unseen) - rng.random(unseen.shape) * distribution.pmf(unseen))


def test_labels_select_their_components():
    y = np.random.default_rng(0).normal(np.repeat([0, 3], [40, 20]))

    def logpdf(mean, labels):
        return stats.norm.logpdf(y, np.array([0, mean + 1])[labels]).sum() - mean

    sampler = Sampler(logpdf, domain={"mean": POSITIVE, "labels": Integer(0, 1, size=60)})
    draws, grid = sampler.sample(DRAW_COUNT, rng=0), make_grid(5)
    terms = np.logaddexp(stats.norm.logpdf(y), stats.norm.logpdf(y, grid[:, None] + 1))
    assert_matches_marginal(sampler, draws["mean"], grid, terms.sum(axis=1) - grid)
    means = draws["mean"][:, None] + 1
    probabilities = special.expit(means * y - means**2 / 2)
    assert_frequency(draws["labels"][:, 45] == 1, probabilities[:, 45].mean())


@pytest.mark.parametrize("size", [1, 2, 8, 60])
@pytest.mark.parametrize("estimate", [1.0, 15.0])
def test_improper_scale_prior_raises_however_faint_its_pole(size, estimate):
    def logpdf(tau, u):
        log_prior = -np.sum(u**2) / (2 * tau**2) - (size + 1) * np.log(tau) - tau / 20
        return log_prior - np.sum((estimate - u) ** 2) / 2

    with pytest.raises(ars_nb.NotIntegrableError, match="over tau"):
        Sampler(logpdf, domain={"tau": POSITIVE, "u": [None] * size})


def test_scale_prior_that_branch_truncates_is_not_taken_for_improper():
    def logpdf(tau, u):
        return -np.inf if tau < 1e-3 else -np.sum(u**2) / (2 * tau**2) - 5 * np.log(tau)

    draws = ars_nb.sample(logpdf, 1000, domain={"tau": (0, 1), "u": [None] * 4}, rng=0)
    assert_fits_cdf(draws["tau"], stats.loguniform(1e-3, 1).cdf)


def test_improper_effect_raises_with_its_name():
    counts = np.r_[3, 1, 0, np.arange(1, 60)]
    with pytest.raises(ars_nb.NotIntegrableError, match=r"u\[2\]"):
        Sampler(lambda u: np.sum(counts * u - np.exp(u)), domain={"u": [None] * 62})


def test_coupled_effects_are_refused_with_their_names_and_line():
    def logpdf(u):
        independent_terms = np.sum(2 * u - np.exp(u))
        return independent_terms - np.exp(u[1:] + u[:-1]).sum()

    line = logpdf.__code__.co_firstlineno + 2
    with pytest.raises(ars_nb.SamplingError, match=rf"u\[0\] and u\[1\] .* line {line}\b"):
        Sampler(logpdf, domain={"u": [None] * 60})


def test_large_untraceable_model_is_refused():
    with pytest.raises(ars_nb.SamplingError, match="60 variables"):
        Sampler(make_untraceable(lambda x: -x @ x), dim=60)


def make_poisson_model(group_count):
    counts = np.random.default_rng(0).poisson(np.exp(np.linspace(-1, 2, group_count)))

    def logpdf(mean, u):
        return np.sum(counts * u - np.exp(u) - (u - mean) ** 2 / 2)

    return logpdf, {"mean": None, "u": [None] * group_count}


def test_seed_gives_same_draws_after_pickling_and_on_any_number_of_workers(capsys):
    logpdf, domain = make_poisson_model(60)
    saved = cloudpickle.dumps(Sampler(logpdf, domain=domain))
    options = [{}, {"progress": True}, {"workers": 2}, {"workers": 3}]
    results = [pickle.loads(saved).sample(300, rng=5, **option)["u"] for option in options]
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[2], results[3])
    assert len(np.unique(results[2][:, 0])) == 300 and "300" in capsys.readouterr().err
    assert_allclose(results[2].mean(axis=0), results[0].mean(axis=0), atol=0.3)


def test_thousands_of_groups_take_little_memory_and_short_summary():
    logpdf, domain = make_poisson_model(5000)
    tracemalloc.start()
    try:
        draws = ars_nb.sample(logpdf, 20, domain=domain, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 5000**2 / 2 and draws["u"].shape == (20, 5000)
    assert len(str(draws.summary()).splitlines()) < 30


@pytest.mark.parametrize("size", [20, 60])
def test_missing_value_raises_before_any_search(size):
    x, calls = np.r_[np.nan, np.ones(size - 1)], []

    def logpdf(slope, tau, u):
        calls.append(1)
        return np.sum(slope * x + u - np.exp(slope * x + u) - (u / tau) ** 2) - tau**2

    with pytest.raises(ars_nb.SamplingError, match="1 missing values"):
        Sampler(logpdf, domain={"slope": None, "tau": POSITIVE, "u": [None] * size})
    assert len(calls) < 50


def test_nested_list_taken_for_matrix_gets_note():
    with pytest.raises(IndexError, match="reshape"):
        Sampler(lambda u: -np.sum(u[:, 0] ** 2), domain={"u": [[None] * 2] * 18})


def test_crossed_binary_effects_are_refused_though_few_would_be_shared():
    answers = np.random.default_rng(0).integers(0, 2, (40, 20))

    def logpdf(tau, ability, difficulty):
        logit = ability[:, None] - difficulty
        log_prior = stats.norm.logpdf(np.r_[ability, difficulty], 0, tau).sum() - tau
        return log_prior + np.sum(answers * logit - np.logaddexp(0, logit))

    domain = {"tau": POSITIVE, "ability": [None] * 40, "difficulty": [None] * 20}
    with pytest.raises(
        ars_nb.SamplingError, match=r"ability\[0\] and difficulty\[19\] are coupled"
    ):
        Sampler(logpdf, domain=domain)


@pytest.mark.parametrize("is_log_scale", [False, True])
@pytest.mark.parametrize("kind", ["mean", "nested", "walk"])
def test_centred_scale_near_zero_has_exact_marginal(kind, is_log_scale):
    """The data are less spread than their noise, so the scale's density is highest at zero."""
    rng = np.random.default_rng(len(kind))
    errors, group = rng.uniform(5, 20, 60), np.arange(60) % (3 if kind == "nested" else 1)
    y = rng.normal(8, 0.8 * errors)

    def logpdf(scale, means, u):
        tau = np.exp(scale) if is_log_scale else scale
        steps = np.r_[u[0] - means[0], np.diff(u)] if kind == "walk" else u - means[group]
        log_prior = stats.norm.logpdf(steps, 0, tau).sum() + stats.norm.logpdf(means, 0, 30).sum()
        return log_prior + stats.norm.logpdf(y, u, errors).sum() - tau + scale * is_log_scale

    domain = {"scale": None if is_log_scale else POSITIVE, "means": [None] * (group.max() + 1)}
    sampler = Sampler(logpdf, domain=domain | {"u": [None] * 60})
    scales, grid = sampler.sample(DRAW_COUNT, rng=rng)["scale"], make_grid(12, 600)
    shape = np.tri(60) @ np.tri(60).T if kind == "walk" else np.eye(60)
    rest = np.diag(errors**2) + 900 * (group[:, None] == group)
    log_marginal = [stats.multivariate_normal.logpdf(y, cov=rest + t**2 * shape) - t for t in grid]
    assert_matches_marginal(sampler, np.exp(scales) if is_log_scale else scales, grid, log_marginal)


def test_shared_covariance_that_is_singular_at_a_bound_is_sampled():
    y = np.random.default_rng(0).normal(size=(30, 2))

    def compute_log_marginal(rho):
        cov = np.array([[1, 1 - rho], [1 - rho, 1]])
        return stats.multivariate_normal.logpdf(y, np.zeros(2), cov).sum()

    def logpdf(rho, u):
        return compute_log_marginal(rho) + stats.norm.logpdf(u, rho).sum()

    sampler, grid = Sampler(logpdf, domain={"rho": (0, 2), "u": [None] * 60}), make_grid(2)
    draws = sampler.sample(DRAW_COUNT, rng=0)
    assert_matches_marginal(sampler, draws["rho"], grid, list(map(compute_log_marginal, grid)))


@pytest.mark.parametrize("style", ["where", "index"])
def test_masked_missing_values_are_ignored(style):
    rng = np.random.default_rng(0)
    group, exposure = np.arange(180) % 60, rng.uniform(0.5, 3, 180)
    counts = np.where(is_seen := rng.random(180) < 0.7, rng.poisson(exposure), np.nan)

    def logpdf(a, u):
        terms = counts * np.log(u[group]) - exposure * u[group]
        total = np.where(is_seen, terms, 0).sum() if style == "where" else terms[is_seen].sum()
        return total + stats.gamma.logpdf(u, a + 1, scale=1 / (a + 1)).sum() - a / 2

    sampler = Sampler(logpdf, domain={"a": POSITIVE, "u": [POSITIVE] * 60})
    draws, grid = sampler.sample(DRAW_COUNT, rng=rng), make_grid(60, 3000)
    totals, exposures = (np.bincount(group[is_seen], v[is_seen], 60) for v in (counts, exposure))

    def compute_log_constant(shape, rate):
        return special.gammaln(shape) - shape * np.log(rate)

    a = grid[:, None] + 1
    log_ratios = compute_log_constant(a + totals, a + exposures) - compute_log_constant(a, a)
    assert_matches_marginal(sampler, draws["a"], grid, log_ratios.sum(axis=1) - grid / 2)
    a = draws["a"][:, None] + 1
    assert_uniform(stats.gamma.cdf(draws["u"] * (a + exposures), a + totals))


def locate_modes_of(list_terms, centres, widths):
    x, zeros = Node(VARIABLE, (), (1,)), np.zeros(len(centres), int)
    with CURRENT_GRAPH.set(Graph(NODE_RULES)):
        model = RowModel(list_terms(x), x, np.array([True]))
    scales = make_scales(np.array([-np.inf]), np.array([np.inf]))
    f = LatentDensities(model, model.evaluate_leaves(np.ones((1, 1))), scales, False, zeros, zeros)
    with np.errstate(all="ignore"):
        return locate_modes(f, centres, widths, 20)[:2]


def test_mode_search_widens_a_narrow_stencil_that_is_on_the_mode():
    centres = 5.3 + np.r_[np.linspace(-1e-3, 1e-3, 25), np.zeros(25)]
    widths = np.random.default_rng(0).uniform(0.002, 0.003, 50)
    _, widths = locate_modes_of(lambda x: [3 - (x - 5.3) ** 2 / 2], centres, widths)
    assert_allclose(widths, 1)


def test_mode_search_does_not_cycle_across_a_logistic_shoulder():
    """Both sides fit one parabola, whose peak lies on the other side."""

    def list_terms(x):
        return [-((x - 1.5) ** 2) / 2, -15.8 * np.logaddexp(0, 30 * (x + 6)) / 30]

    modes, _ = locate_modes_of(list_terms, np.linspace(-40, 40, 50), np.ones(50))
    assert_allclose(modes, -6, atol=0.6)
