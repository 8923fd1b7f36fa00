"""Threads, processes and a local Dask cluster."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, InterpreterPoolExecutor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import distributed
import numpy as np
import pytest
from scipy import stats

import ars_nb
from tests.distributions import POSITIVE, Mixture, assert_fits_cdf, gamma, normal


@pytest.fixture(scope="module")
def dask_executor():
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=2, threads_per_worker=1, **local) as client:
        yield client.get_executor()


@pytest.mark.parametrize("sampler_class", [ars_nb.ARS, ars_nb.RatioOfUniforms, ars_nb.Sampler])
def test_draws_are_identical_for_threads_processes_and_dask(sampler_class, dask_executor):
    def run(workers, logpdf=gamma):
        sampler = sampler_class(logpdf, domain=POSITIVE)
        return sampler.sample(400_000, rng=1, workers=workers), sampler.n_evals

    x, n_evals = run(2)
    assert_fits_cdf(x, stats.gamma(3).cdf)
    assert len(np.unique(x)) == len(x)
    with ProcessPoolExecutor(2) as pool:
        for other, count in (run(5), run(pool), run(dask_executor, lambda x: 2 * np.log(x) - x)):
            assert np.array_equal(other, x) and count == n_evals


SPIKED = Mixture(stats.norm(), stats.norm(1.3, 1e-4), weights=[9, 1])


def test_box_is_repaired_and_counts_match_when_worker_finds_violation():
    sizes = []
    sampler = ars_nb.RatioOfUniforms(lambda x: sizes.append(np.size(x)) or SPIKED(x))
    sampler.sample(5, rng=1)
    with pytest.warns(ars_nb.SamplingWarning):
        x = sampler.sample(100_000, rng=1, workers=3)
    assert_fits_cdf(x, SPIKED.cdf)
    assert sampler.n_evals == sum(sizes)
    assert np.array_equal(*(ars_nb.ru(SPIKED, 50_000, rng=2, workers=n) for n in (2, 4)))


def test_ars_raises_when_worker_finds_concavity_violation():
    main_thread = threading.get_ident()  # only workers see the drop, which is outside the bulk

    def logpdf(x):
        return normal(x) - (threading.get_ident() != main_thread and abs(x) > 1.5)

    sampler = ars_nb.ARS(logpdf, vectorized=False)
    for workers in (2, 1):
        with pytest.raises(ars_nb.NotLogConcaveError):
            sampler.sample(100_000, rng=1, workers=workers)


def test_error_suggests_threads_when_function_is_unpicklable(sampler_class):
    lock = threading.Lock()
    with ProcessPoolExecutor(1) as pool, pytest.raises(ars_nb.SamplingError, match="use threads"):
        sampler_class(lambda x: normal(x) + lock.locked()).sample(1000, workers=pool)


def exit_in_child_process(x, parent_pid):
    if os.getpid() != parent_pid:
        os._exit(1)
    return normal(x)


def test_sample_raises_when_worker_process_dies():
    sampler = ars_nb.RatioOfUniforms(exit_in_child_process, args=(os.getpid(),))
    with ProcessPoolExecutor(2) as pool, pytest.raises(BrokenProcessPool):
        sampler.sample(1000, rng=1, workers=pool)
    assert_fits_cdf(sampler.sample(5000, rng=1), stats.norm.cdf)


@pytest.mark.parametrize("error", [KeyboardInterrupt, KeyError])
def test_pending_tasks_are_cancelled_when_one_fails(sampler_class, error):
    futures = []

    class FirstTaskFailsExecutor(Executor):
        def submit(self, *_):
            futures.append(Future())
            if len(futures) == 1:
                futures[0].set_exception(error())
            return futures[-1]

    with pytest.raises(error):
        sampler_class(normal).sample(10_000, workers=FirstTaskFailsExecutor())
    assert len(futures) > 1 and all(future.cancelled() for future in futures[1:])


class LossyPickleDensity:
    mean = 0.0

    def __call__(self, x):
        return normal(x - self.mean)

    def __reduce__(self):
        return LossyPickleDensity, ()


def test_sampling_raises_when_unpickled_function_differs(method):
    logpdf = LossyPickleDensity()
    logpdf.mean = 0.01
    with ProcessPoolExecutor(1) as pool, pytest.raises(ars_nb.SamplingError, match="copy"):
        method(logpdf, 1000, rng=1, workers=pool)


SETTINGS = {"sd": 1.0}


def logpdf_with_global(x):
    return normal(x / SETTINGS["sd"])


def test_sampling_raises_when_worker_has_stale_global(method, monkeypatch):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as pool:
        method(logpdf_with_global, 1000, workers=pool)
        monkeypatch.setitem(SETTINGS, "sd", 1.01)
        with pytest.raises(ars_nb.SamplingError, match="copy"):
            method(logpdf_with_global, 1000, workers=pool)


def test_threads_stop_when_call_is_interrupted():
    main_thread, calls = threading.current_thread(), []

    def logpdf(x):
        if threading.current_thread() is not main_thread:
            calls.append(threading.current_thread())
            time.sleep(1e-3)
            if calls[0] is threading.current_thread() and len(calls) > 50:
                raise KeyboardInterrupt
        return normal(x)

    with pytest.raises(KeyboardInterrupt):
        ars_nb.ru(logpdf, 10**6, vectorized=False, workers=2)
    for thread in set(calls):
        thread.join()
    assert len(calls) < 2000  # one task alone would make 20,000


@pytest.mark.parametrize("workers", [1, 2])
def test_progress_completes_without_changing_draws(method, workers, capsys):
    draws_with_progress = method(normal, 50_000, rng=1, workers=workers, progress=True)
    assert "100%" in capsys.readouterr().err
    assert np.array_equal(draws_with_progress, method(normal, 50_000, rng=1, workers=workers))


def prior_logpdf(x, distributions):
    return distributions["prior"].logpdf(x)


def test_scipy_distribution_is_sampled_correctly_in_processes(method, dask_executor):
    distribution = stats.Normal(mu=1.0, sigma=2.0)
    cases = [
        (stats.Normal(), (), stats.norm()),
        (distribution, (), stats.norm(1, 2)),
        (stats.truncate(distribution, 1), (), stats.halfnorm(1, 2)),
        (prior_logpdf, ({"prior": distribution},), stats.norm(1, 2)),
    ]
    with ProcessPoolExecutor(1) as pool:
        for logpdf, args, expected in cases:
            assert_fits_cdf(method(logpdf, 1000, args=args, rng=1, workers=pool), expected.cdf)
    x = method(
        lambda x, distribution: distribution.logpdf(x),
        1000,
        args=(distribution,),
        rng=1,
        workers=dask_executor,
    )
    assert_fits_cdf(x, stats.norm(1, 2).cdf)


INTERACTIVE_SESSION = """
import functools, ars_nb
from concurrent.futures import ProcessPoolExecutor
lazy import fractions

@functools.cache
def get_mean(count):
    return 1 + get_mean(count - 1) if count else 0

class Model:
    def __call__(self, x, scale=1):
        return -((x - get_mean(3)) / scale) ** 2 / 2 if scale else fractions.Fraction(0)

with ProcessPoolExecutor(1) as pool:
    print(ars_nb.sample(Model(), 10_000, rng=1, workers=pool, prove=False).mean())
    print(ars_nb.sample_each(Model(), 5000, each=([1.0, 1.0],), rng=1, workers=pool).mean())
"""


def test_function_defined_in_main_runs_in_worker_process():
    output = subprocess.check_output([sys.executable, "-c", INTERACTIVE_SESSION], text=True)
    assert list(map(float, output.split())) == pytest.approx([3, 3], abs=0.05)


def test_sample_raises_when_executor_uses_subinterpreters():
    with InterpreterPoolExecutor(1) as pool, pytest.raises(ars_nb.SamplingError, match="NumPy"):
        ars_nb.sample(lambda x: -x * x, 100, workers=pool)


@pytest.mark.parametrize("sampler_type", [ars_nb.Distribution, ars_nb.Sampler, ars_nb.ARS])
def test_pickle_keeps_the_parameters_of_a_scipy_distribution(sampler_type):
    normal = stats.Normal(mu=1.0, sigma=2.0)
    for logpdf in (normal, normal.logpdf, lambda x: normal.logpdf(x)):
        restored = pickle.loads(pickle.dumps(sampler_type(logpdf)))
        assert_fits_cdf(restored.sample(3000, rng=1), stats.norm(1, 2).cdf)
