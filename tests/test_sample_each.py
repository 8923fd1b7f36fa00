"""`sample_each`, against distributions whose CDFs are known."""

import logging
import math
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import ars_nb
from ars_nb import NotProvedError, SamplingError, SamplingWarning
from ars_nb.parametric import rows, sampler
from tests.distributions import (
    POSITIVE,
    assert_fits_cdf,
    assert_frequency,
    assert_independent_uniforms,
    make_untraceable,
    warnings_as_errors,
)

pytestmark = warnings_as_errors
ROW_COUNT, OUTLIER_INDEX = 2000, 1234
sample_each = partial(ars_nb.sample_each, rng=1)


def make_uniform_values(low, high, count=ROW_COUNT):
    """Return `count` uniform values, seeded by `low` and `high`."""
    return np.random.default_rng(abs(hash((low, high)))).uniform(low, high, count)


def insert_outlier(values, outlier):
    values = values * np.ones(ROW_COUNT)
    values[OUTLIER_INDEX] = outlier
    return values


def assert_uniform(u):
    assert_fits_cdf(np.ravel(u), stats.uniform.cdf)


def shifted_normal(x, mean):
    return -((x - mean) ** 2) / 2


def untraceable_normal(x, mean):
    return make_untraceable(lambda z: -z * z / 2)(x - mean)


@pytest.fixture
def count_fallbacks(caplog):
    """Return a function that counts the samplers that were built for single rows."""
    caplog.set_level(logging.INFO, "ars_nb")
    return lambda: sum(record.args[0] for record in caplog.records if "for each of" in record.msg)


@pytest.fixture
def sample_by_blocks(count_fallbacks):
    """Return `sample_each`, with an assertion that no row falls back to its own sampler."""

    def draw(*args, **options):
        x = sample_each(*args, **options)
        assert count_fallbacks() == 0
        return x

    return draw


# Shapes and columns


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize(("size", "shape"), [(None, ()), (0, (0,)), (4, (4,)), ((2, 5), (2, 5))])
def test_result_shape_is_size_by_row_count(size, shape, count, workers):
    means = 100.0 * np.arange(1, count + 1)
    x = sample_each(shifted_normal, size, each=(means,), workers=workers)
    assert x.shape == (*shape, count) and x.dtype == float
    assert np.all(np.abs(x - means) < 6)


def test_draws_are_identical_for_all_column_types(sample_by_blocks):
    pandas, means = pytest.importorskip("pandas"), np.arange(50.0)
    columns = [
        means.tolist(),
        means.astype(np.float32),
        means.astype(object),
        np.ma.array(means),
        pandas.Series(means, index=means[::-1]),
        pandas.Series(means, dtype="Float64"),
    ]
    expected = sample_by_blocks(shifted_normal, each=(means,))
    for column in columns:
        assert np.array_equal(sample_by_blocks(shifted_normal, each=(column,)), expected)
        assert np.array_equal(sample_by_blocks(shifted_normal, each=column), expected)


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, "Int64"])
def test_integer_and_boolean_columns_keep_their_type(dtype, sample_by_blocks):
    group, is_left = make_uniform_values(0, 3).astype(int), make_uniform_values(0, 1) < 0.5
    column = pytest.importorskip("pandas").Series(group, dtype=dtype)
    means = np.array([1.0, 1.5, 9])

    def logpdf(x, group, is_left):
        return shifted_normal(x, (group - 2) * np.where(~is_left, 1, -1) * means[group])

    x = sample_by_blocks(logpdf, each=(column, is_left))
    assert_fits_cdf(x - (group - 2) * (1 - 2 * is_left) * means[group], stats.norm.cdf)


def test_string_column_uses_one_sampler_per_value(count_fallbacks):
    x = sample_each(lambda x, side: shifted_normal(x, 5 * (side == "b")), each=["a", "b"] * 500)
    assert_fits_cdf(x - [0, 5] * 500, stats.norm.cdf)
    assert count_fallbacks() == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(each=([1, 2], [1, 2, 3])), r"lengths \[2, 3\]"),
        (dict(each=([1, 2], 3)), "in args"),
        (dict(each=([[1, 2], [3]],)), "ragged"),
        (dict(each=[1, 2], domain=(0, [1, 2, 3])), "each of the 2 rows"),
    ],
)
def test_sample_each_raises_when_lengths_differ(options, message):
    with pytest.raises(SamplingError, match=message):
        sample_each(shifted_normal, **options)


def test_vector_rows_are_passed_after_shared_args(sample_by_blocks):
    y, weights = (
        make_uniform_values(-1, 1, 3 * ROW_COUNT).reshape(ROW_COUNT, 3),
        np.array([1.0, 2, 6]),
    )
    x = sample_by_blocks(
        lambda x, w, y: np.sum(w * shifted_normal(x, y)), each=(y,), args=(weights,)
    )
    assert_fits_cdf(3 * (x - y @ weights / 9), stats.norm.cdf)


@pytest.mark.parametrize("options", [dict(), dict(workers=2), dict(prove=False)])
def test_input_arrays_are_not_modified(options):
    def logpdf(x, y):
        y[0] = x
        return shifted_normal(y[0], y[1])

    y, upper = np.ones((3, 2)), np.full(3, 9.0)
    sample_each(logpdf, each=(y,), domain=(None, upper), **options)
    assert np.all(y == 1) and np.all(upper == 9)


# Functions and domains


def piecewise_pdf(x, location):
    return 1.0 if x < location else math.exp(1 - x / location)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_draws_fit_cdf_when_pdf_branches(is_compiled, sample_by_blocks):
    pdf, location = (
        pytest.importorskip("numba").njit(piecewise_pdf) if is_compiled else piecewise_pdf,
        make_uniform_values(1, 5),
    )
    z = sample_by_blocks(pdf=pdf, each=(location,), domain=POSITIVE) / location
    assert_uniform(np.where(z < 1, z, 2 - np.exp(1 - z)) / 2)


@pytest.mark.parametrize("name", ["logpdf", "pdf"])
def test_draws_fit_cdf_for_scipy_distribution_with_pole(name, sample_by_blocks):
    shape = make_uniform_values(0.3, 3)
    assert_uniform(special.gammainc(shape, sample_by_blocks(**{name: stats.gamma}, each=(shape,))))


def test_draws_respect_per_row_bounds(sample_by_blocks):
    lower = np.where(make_uniform_values(0, 1) < 0.2, -np.inf, make_uniform_values(-2, 0))
    upper = np.where(make_uniform_values(1, 2) < 1.2, np.inf, make_uniform_values(0.5, 2))
    x = sample_by_blocks(shifted_normal, 5, each=np.zeros(ROW_COUNT), domain=(lower, upper))
    assert np.all((lower < x) & (x < upper))
    assert_uniform(stats.truncnorm.cdf(x, lower, upper))


def test_draws_fit_cdf_when_domains_are_disjoint(sample_by_blocks):
    lower = np.arange(500.0)
    x = sample_by_blocks(lambda x, rate: -rate * x, 4, each=np.ones(500), domain=(lower, lower + 1))
    assert_fits_cdf((x - lower).ravel(), stats.truncexpon(1).cdf)


def test_sample_each_returns_int64_when_discrete(sample_by_blocks):
    rate = 10 ** make_uniform_values(-1, 3)
    k = sample_by_blocks(stats.poisson, 3, each=(rate,))
    jitter = np.random.default_rng(2).random(k.shape)
    assert k.dtype == np.int64
    assert_uniform(stats.poisson.cdf(k, rate) - jitter * stats.poisson.pmf(k, rate))


def test_discrete_bounds_are_inclusive(sample_by_blocks):
    last = make_uniform_values(2, 6).astype(int)
    k = sample_by_blocks(
        lambda k, a: a * k, 5, each=np.zeros(ROW_COUNT), domain=(-1, last), discrete=True
    )
    assert k.min() == -1 and np.all(k.max(axis=0) <= last)
    assert_uniform((k + 1 + np.random.default_rng(2).random(k.shape)) / (last + 2))


# Rows that differ


def test_proof_finds_narrow_mode_in_every_row(sample_by_blocks):
    def logpdf(x, location):
        return np.logaddexp(-x * x / 2, np.log(1e4) + shifted_normal(1e4 * (x - location), 0))

    location = make_uniform_values(100, 1e4, 300)
    x = sample_by_blocks(logpdf, 10, each=(location,))
    assert_frequency(x.ravel() > 50, 0.5)
    assert_fits_cdf(1e4 * (x - location)[x > 50], stats.norm.cdf)


def test_draws_fit_cdf_when_scales_differ_by_1e18(sample_by_blocks):
    scale = 10 ** make_uniform_values(-9, 9)
    x = sample_by_blocks(lambda x, scale: -np.log1p((x / scale) ** 2), 3, each=(scale,))
    assert_fits_cdf((x / scale).ravel(), stats.cauchy.cdf)


def test_draws_fit_cdf_when_one_row_is_an_outlier(sample_by_blocks):
    means = make_uniform_values(0, 0.01)

    def logpdf(x, mean):
        return shifted_normal(x, 1 if mean == means[OUTLIER_INDEX] else mean)

    x = sample_by_blocks(logpdf, 600, each=(means,))
    assert_fits_cdf(x[:, OUTLIER_INDEX] - 1, stats.norm.cdf)
    assert_fits_cdf(np.delete(x - means, OUTLIER_INDEX, axis=1).ravel(), stats.norm.cdf)


@pytest.mark.parametrize("workers", [1, 2])
def test_draws_are_independent_across_and_within_rows(workers, sample_by_blocks):
    means = np.tile(make_uniform_values(0, 2, 500), 16)
    u = stats.norm.cdf(sample_by_blocks(shifted_normal, 2, each=(means,), workers=workers) - means)
    assert len(np.unique(u)) == u.size
    assert_independent_uniforms([u[0, ::2], u[0, 1::2], u[1, ::2], np.roll(u[0], 500)[1::2][::-1]])


def test_row_indices_are_preserved_when_rows_are_chunked(monkeypatch, sample_by_blocks):
    monkeypatch.setattr(sampler, "MAX_ROWS", 300)
    means = make_uniform_values(0, 50)
    assert_fits_cdf(sample_by_blocks(shifted_normal, each=(means,)) - means, stats.norm.cdf)
    with pytest.raises(SamplingError, match=f"row {OUTLIER_INDEX},"):
        sample_each(lambda x, a: -a * x * x, each=insert_outlier(1, -1))


# Workers, progress and Ctrl-C


def test_draws_are_identical_for_threads_and_processes():
    means = make_uniform_values(0, 5)
    with ThreadPoolExecutor(1) as threads, ProcessPoolExecutor(2) as processes:
        x, *others = (
            sample_each(shifted_normal, each=(means,), workers=workers)
            for workers in (2, 3, threads, processes)
        )
    assert all(np.array_equal(x, other) for other in others)
    assert_fits_cdf(x - means, stats.norm.cdf)
    assert not np.any(x == sample_each(shifted_normal, each=(means,), workers=2, rng=2))


class LossyPickleDensity:
    shift = 0.0

    def __call__(self, x, mean):
        return shifted_normal(x, mean + self.shift)

    def __reduce__(self):
        return LossyPickleDensity, ()


def test_sample_each_raises_when_unpickled_function_differs():
    logpdf = LossyPickleDensity()
    logpdf.shift = 0.1
    with ProcessPoolExecutor(1) as pool, pytest.raises(SamplingError, match="copy"):
        sample_each(logpdf, each=make_uniform_values(0, 1, 50), workers=pool)


def slightly_negative_pdf(x, a):
    """Negative by less than rounding, on a fifth of (0, 1)."""
    return np.where(abs(x - 0.5) < 0.1 * a, -1e-30, 1.0)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    "options",
    [
        dict(logpdf=shifted_normal),
        dict(logpdf=untraceable_normal),
        dict(pdf=slightly_negative_pdf, domain=(0, 1)),
    ],
)
def test_progress_counts_each_draw_once(options, workers, monkeypatch, capsys):
    call = partial(sample_each, size=7, each=[0.9, 1.0] * 20, workers=workers, **options)
    assert np.array_equal(call(progress=True), call())
    assert "100%" in capsys.readouterr().err
    increments = []

    @contextmanager
    def track_draw_progress(total, progress):
        yield increments.append
        assert total == 280

    monkeypatch.setattr(sampler, "track_draw_progress", track_draw_progress)
    call()
    assert sum(increments) == 280


@pytest.mark.parametrize("workers", [1, 2])
def test_keyboard_interrupt_stops_call_and_threads(workers, monkeypatch):
    original, calls = rows.call_with_row, []

    def call_with_row(*args):
        calls.append(threading.current_thread())
        time.sleep(1e-4)
        if len(calls) > 300 and (workers == 1 or args[-1][1] == 1):  # in the first part
            raise KeyboardInterrupt
        return original(*args)

    monkeypatch.setattr(rows, "call_with_row", call_with_row)
    with pytest.raises(KeyboardInterrupt):
        sample_each(
            pdf=piecewise_pdf, each=1.0 + np.arange(10**5) // 6250, domain=POSITIVE, workers=workers
        )
    for thread in set(calls) - {threading.current_thread()}:
        thread.join()
    assert len(calls) < 3000  # one task alone would make over 6,000


# Rows with no shared proof


@pytest.mark.parametrize("workers", [1, 2])
def test_sample_each_warns_once_for_many_untraceable_rows(workers):
    means = make_uniform_values(0, 9, 130)
    with pytest.warns(SamplingWarning, match="will be slow") as caught:
        x = sample_each(untraceable_normal, 10, each=(means,), workers=workers)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_fits_cdf((x - means).ravel(), stats.norm.cdf)


def test_sample_each_does_not_warn_for_few_untraceable_rows(count_fallbacks):
    means = np.tile([0.0, 3, 9], 400)
    assert_fits_cdf(sample_each(untraceable_normal, each=(means,)) - means, stats.norm.cdf)
    assert 3 <= count_fallbacks() <= 4  # the first row is tried alone


def test_only_untraceable_row_falls_back_to_own_sampler(count_fallbacks):
    means = insert_outlier(make_uniform_values(0, 1), 9)
    x = sample_each(
        lambda x, mean: (untraceable_normal if mean > 5 else shifted_normal)(x, mean), each=(means,)
    )
    assert_fits_cdf(x - means, stats.norm.cdf)
    assert count_fallbacks() == 1


def test_prove_true_raises_when_function_is_untraceable():
    with pytest.raises(NotProvedError, match="row 0,"):
        sample_each(untraceable_normal, each=make_uniform_values(0, 1), prove=True)


def test_prove_false_skips_tracing_and_does_not_warn():
    def logpdf(x, mean):
        argument_types.add(type(mean))
        return shifted_normal(x, mean)

    means, argument_types = make_uniform_values(0, 9, 110), set()
    assert_fits_cdf(
        (sample_each(logpdf, 10, each=means, prove=False) - means).ravel(), stats.norm.cdf
    )
    assert argument_types == {np.float64}


@pytest.fixture
def mistrace_parameter(monkeypatch):
    """Make the block evaluator clamp the parameter to at most 5."""
    original = rows.RowEvaluator.enclose_uncounted

    def enclose_uncounted(self, left, right, *args):
        left, right = (np.minimum(ends, [[np.inf], [5]]) for ends in (left, right))
        return original(self, left, right, *args)

    monkeypatch.setattr(rows.RowEvaluator, "enclose_uncounted", enclose_uncounted)


@pytest.mark.parametrize("workers", [1, 2])
def test_all_proofs_are_withdrawn_when_one_row_is_mistraced(
    workers, mistrace_parameter, count_fallbacks, monkeypatch
):
    monkeypatch.setattr(sampler, "MAX_ROWS", 2)
    means = np.array([0.0, 1, 2, 3, 4, 7])
    assert_fits_cdf(
        (sample_each(shifted_normal, 500, each=means, workers=workers) - means).ravel(),
        stats.norm.cdf,
    )
    assert count_fallbacks() == 6


def test_verification_detects_wrong_bounds_at_anchors(mistrace_parameter):
    """The mistraced parameter changes the density only where no proposal falls."""

    def logpdf(x, a):
        return np.logaddexp(-x * x, np.where(a > 5, -np.log1p(x * x) - 40, -np.inf))

    with pytest.raises(NotProvedError, match="outside its bounds"):
        sample_each(logpdf, each=[7.0], prove=True)


def test_verification_detects_wrong_bounds_in_single_row(mistrace_parameter, monkeypatch):
    monkeypatch.setattr(sampler, "verify_bounds", lambda *_: None)
    with pytest.raises(NotProvedError, match="outside its bounds, so"):
        sample_each(lambda x, a: a - 5, each=insert_outlier(5, 6), domain=(0, 1), prove=True)


# Errors


def raising_logpdf(x, scale):
    if scale < 0:
        raise KeyError("the scale is negative")
    return -abs(x / scale)


def overflowing_pdf(x, weight):
    return np.exp(-x * x) + weight * np.exp(x - np.log1p(np.exp(x)))


INVALID_CASES = {
    "is NaN or missing": dict(logpdf=shifted_normal, each=insert_outlier(0, np.nan)),
    "NaN or missing": dict(
        logpdf=shifted_normal, each=np.ma.masked_equal(insert_outlier(0, 1).astype(int), 1)
    ),
    "or missing": dict(logpdf=shifted_normal, each=([0] * OUTLIER_INDEX + [None],)),
    "holds no points": dict(
        logpdf=shifted_normal, each=np.ones(ROW_COUNT), domain=(0, insert_outlier(1, 0))
    ),
    "no points": dict(
        logpdf=shifted_normal, each=np.ones(ROW_COUNT), domain=(insert_outlier(1, np.nan), 2)
    ),
    "too narrow": dict(
        logpdf=shifted_normal, each=np.ones(ROW_COUNT), domain=(1, insert_outlier(2, 1 + 2e-16))
    ),
    "integra": dict(
        logpdf=lambda x, a: -a * np.log1p(x * x),
        each=insert_outlier(make_uniform_values(1, 2), 0.5),
    ),
    "pdf is negative": dict(
        pdf=lambda x, a: 1 + a * np.cos(x),
        each=insert_outlier(make_uniform_values(0.8, 1), 1.2),
        domain=(0, 6),
    ),
    "is negative": dict(
        pdf=lambda x, a: a - x, each=np.ones(ROW_COUNT), domain=(0, insert_outlier(1, 1.0001))
    ),
    "negative": dict(pdf=lambda x, a: x - a, each=insert_outlier(0, 1e-4), domain=(0, 1)),
    "overflows": dict(pdf=overflowing_pdf, each=insert_outlier(0, 1e-4)),
    "NaN at": dict(
        logpdf=lambda x, a: 0 * np.sqrt(x * x - a) - x * x, each=insert_outlier(-1, 0.01)
    ),
}


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("message", INVALID_CASES)
def test_error_names_row_when_density_is_invalid(message, workers):
    with pytest.raises(
        SamplingError, match=rf"In row {OUTLIER_INDEX}, where each is \(.*{message}"
    ):
        sample_each(**INVALID_CASES[message], workers=workers)


def test_error_names_row_when_nullable_entry_is_missing():
    column = pytest.importorskip("pandas").Series([1, 2, None], dtype="Int64")
    with pytest.raises(SamplingError, match="row 2, .* missing"):
        sample_each(shifted_normal, each=(column,))


def test_error_names_row_when_proposal_finds_negative_pdf():
    def pdf(x, a):
        return 1 - 2 * a * (abs(x - 0.3) < 0.01)

    with pytest.raises(SamplingError, match=r"In row \d+.*negative"):
        sample_each(pdf=pdf, each=make_uniform_values(0.9, 1, 500), domain=(0, 1))


def test_user_exception_gets_note_with_row(count_fallbacks):
    with pytest.raises(KeyError, match="the scale is negative") as caught:
        sample_each(raising_logpdf, each=insert_outlier(make_uniform_values(1, 2), -1))
    assert f"In row {OUTLIER_INDEX}, where each is (-1.0)." in caught.value.__notes__
    assert count_fallbacks() == 0


@pytest.mark.parametrize("prove", [None, False])
def test_draws_fit_cdf_when_rows_differ_only_in_bounds(prove):
    lower = np.linspace(0, 30, 3000 if prove is None else 90)
    draws = ars_nb.sample_each(lambda x: -x, domain=(lower, None), prove=prove, rng=1)
    assert stats.kstest(draws - lower, "expon").pvalue > 1e-4


@pytest.mark.parametrize(
    "logpdf, options",
    [
        (lambda x, a: -a * x[0] ** 2 - x[1] ** 2, {}),
        (lambda x, y, a: -a * x**2 - y**2, {}),
        (lambda x, a: -a * x @ x, {"domain": [(0, 1), (0, 1)]}),
        (lambda x, y, a: -a * x**2 - y**2, {"domain": {"x": None, "y": None}}),
    ],
)
def test_sample_each_raises_when_function_has_two_variables(logpdf, options):
    with pytest.raises(ars_nb.SamplingError, match="one variable for each row"):
        ars_nb.sample_each(logpdf, each=([1.0, 2.0, 3.0],), **options)
