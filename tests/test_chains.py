"""The summaries of Markov chains, against ArviZ and against exact answers."""

import arviz
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from ars_nb.core.chains import compute_r_hat, estimate_effective_size


def generate_chains(seed):
    """Return AR(1) chains of random length and scale: skewed, repeated, shifted or drifting."""
    rng = np.random.default_rng(seed)
    count, n = rng.integers(1, 7), rng.integers(2000, 6000)
    x = signal.lfilter([1], [1, -rng.uniform(-0.3, 0.95)], rng.standard_normal((count, n)))
    x /= x.std()
    variants = [
        x,
        np.exp(x / 2),
        x > 0.5,
        x.repeat(3, axis=1),
        x + rng.standard_normal((count, 1)),
        x + np.linspace(0, rng.uniform(1, 4), n),
    ]
    return 10 ** rng.uniform(-6, 6) * (variants[seed % len(variants)] + rng.normal(0, 1000))


@pytest.mark.parametrize("seed", range(60))
def test_effective_size_agrees_with_arviz(seed):
    # ArviZ's autocorrelations are lower by about 1 / n, and it keeps half of the pair that ends
    # the sum. Each is of the order of the noise in one autocorrelation, or less.
    chains = generate_chains(seed)
    assert_allclose(estimate_effective_size(chains), arviz.ess(chains, method="mean"), rtol=0.05)


@pytest.mark.parametrize("seed", range(60))
def test_r_hat_agrees_with_arviz(seed):
    chains = generate_chains(seed)
    centred = chains - chains.mean()  # ArviZ's compiled variance loses digits far from zero
    if len(chains) > 1:
        expected = arviz.rhat(centred, method="split")
    else:  # ArviZ will not split a single chain
        half = chains.shape[1] // 2
        halves = np.vstack([centred[:, :half], centred[:, -half:]])
        expected = arviz.rhat(halves, method="identity")
    assert_allclose(compute_r_hat(chains), expected, rtol=1e-9)


@pytest.mark.parametrize("summary", [estimate_effective_size, compute_r_hat])
def test_summary_accepts_flat_list_as_one_chain(summary):
    chain = generate_chains(0)[0]
    assert summary(chain.tolist()) == summary(chain[None])


def test_effective_size_is_bounded_when_chain_alternates():
    chain = np.resize([1.0, -1.0], 1000)
    assert_allclose([estimate_effective_size(chain), arviz.ess(chain[None], method="mean")], 3000)


def test_effective_size_equals_chain_count_when_chains_are_constant():
    chains = np.arange(4.0)[:, None] * np.ones(1000)
    assert compute_r_hat(chains) == np.inf
    assert_allclose(estimate_effective_size(chains), 4, rtol=0.01)


@pytest.mark.parametrize("summary", [estimate_effective_size, compute_r_hat])
@pytest.mark.parametrize("chains", [[], [1.0, 2.0, 3.0], np.full((4, 99), 0.1), np.empty((0, 9))])
def test_summary_is_nan_when_chains_are_short_or_constant(summary, chains):
    assert np.isnan(summary(chains))


@pytest.mark.parametrize("summary", [estimate_effective_size, compute_r_hat])
@pytest.mark.parametrize(
    ("chains", "message"),
    [(np.ones((2, 9, 3)), r"shape \(2, 9, 3\)"), ([1, 2, np.nan, 4, 5], "holds nan")],
)
def test_summary_raises_when_chains_are_invalid(summary, chains, message):
    with pytest.raises(ValueError, match=message):
        summary(chains)
