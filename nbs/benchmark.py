"""Time ars_nb beside its peers, and rewrite the figures in the guide."""

import math
import os
import platform
import re
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import emcee
import matplotlib.pyplot as plt
import numpy as np
import scipy
from hard_shapes import SHAPES as HARD_SHAPES
from posteriors import POSTERIORS, make_multilevel_model
from scipy.stats import sampling
lazy import numba  # the compiled races come last, since bulk draws use numba once it is loaded

import ars_nb
from ars_nb.diagnostics.style import BOOK_STYLE
from ars_nb.ratio import region

HERE = Path(__file__).parent
RNG = np.random.Generator(np.random.SFC64(1))  # for both sides, since we would swap PCG64 for it


def normal(x):
    return -0.5 * x * x


def slow_logpdf(x):
    """A log-density that uses a millisecond of CPU time."""
    end = time.process_time() + 1e-3
    while time.process_time() < end:
        pass
    return -math.log1p(x * x)


class MinimalNormal:
    """The normal density, with the interface that SciPy's samplers need."""

    def pdf(self, x):
        return math.exp(-0.5 * x * x)

    def dpdf(self, x):
        return -x * math.exp(-0.5 * x * x)


def sample_tdr(size):
    return sampling.TransformedDensityRejection(MinimalNormal(), random_state=RNG).rvs(size)


def sample_pinv(size):
    return sampling.NumericalInversePolynomial(MinimalNormal(), random_state=RNG).rvs(size)


def sample_scipy_ratio(size, pdf=lambda x: np.exp(normal(x))):
    box = {"umax": 1, "vmin": -math.sqrt(2 / math.e), "vmax": math.sqrt(2 / math.e)}
    return sampling.RatioUniforms(pdf, **box, random_state=RNG).rvs(size)


def measure_times(jobs, *args, rounds=9):
    """Return a row of seconds per round. The jobs alternate, so that load affects them equally."""
    times = np.empty((rounds, len(jobs)))
    for row in times:
        for column, job in enumerate(jobs):
            start = time.perf_counter()
            job(*args)
            row[column] = time.perf_counter() - start
    return times


def measure_median_times(jobs, *args, rounds=9):
    return np.median(measure_times(jobs, *args, rounds=rounds), axis=0)


def compare_timings(job, peer, count):
    """Both median times for one draw, and the median and range of the rounds' ratios.

    `count` is the number of draws in a job, or a pair if the two jobs differ in it.
    """
    times = measure_times([job, peer], rounds=10)[1:] / count  # the first round warms up
    low, middle, high = np.quantile(times[:, 1] / times[:, 0], [0, 0.5, 1])
    digits = int(middle < 20) + int(middle < 1)
    ratio = f"{middle:,.{digits}f}× ({low:,.{digits}f}–{high:,.{digits}f})"
    return *map(format_duration, np.median(times, axis=0)), ratio


def format_duration(seconds):
    unit, name = next(
        (u, n)
        for u, n in [(1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")]
        if seconds >= u or n == "ns"
    )
    return f"{float(f'{seconds / unit:.2g}'):g} {name}"


def format_table(*rows):
    lines = [" | ".join(map(str, row)) for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])]
    return "\n".join(f"| {line} |" for line in lines)


SAMPLERS = {
    "ars": lambda n: ars_nb.ars(normal, n, rng=RNG),
    "sample": lambda n: ars_nb.sample(normal, n, rng=RNG),
    "TDR": sample_tdr,
    "PINV": sample_pinv,
    "standard_normal": RNG.standard_normal,
    "ru": lambda n: ars_nb.ru(normal, n, rng=RNG),
    "RatioUniforms": sample_scipy_ratio,
}


def plot_sizes():
    counts = [10**power for power in range(2, 8)]
    times = np.array([measure_median_times(SAMPLERS.values(), n) for n in counts])
    with plt.style.context(BOOK_STYLE):
        figure, panels = plt.subplots(1, 2, sharey=True, figsize=(7.2, 3.2))
        for column, name in enumerate(SAMPLERS):
            panels[column // 5].loglog(counts, times[:, column] / counts * 1e9, label=name)
        for ax in panels:
            ax.set(xlabel="draws", xlim=(1e2, 1e7), ylim=(4, 2e4))
            ax.legend()
        panels[0].set_ylabel("nanoseconds per draw, set-up included")
        figure.savefig(HERE / "_static/speed.png", dpi=150)


def repeat_draw(logpdf, rng):
    return [ars_nb.draw(logpdf, 0.3, rng) for _ in range(2000)]


def conditional(x, mean):
    return normal(x - mean)


def student_conditional(x, mean):
    return normal(x - mean) - 2 * np.log1p(x * x / 3)


def make_each_job(count, step=ars_nb.draw_each, logpdf=conditional):
    """Return a job that updates `count` conditionals, each started about one sd away."""
    means, offsets = RNG.normal(size=(2, count))
    return partial(step, logpdf, means + offsets, RNG, each=(means,))


def make_loop_comparison(name, count, logpdf=conditional):
    """Return the comparison of `name`_each on `count` conditionals with a loop over `name`."""
    step, means = getattr(ars_nb, name), RNG.normal(size=count).tolist()
    return (
        f"`{name}_each`, {count:,} conditionals",
        make_each_job(count, getattr(ars_nb, f"{name}_each"), logpdf),
        f"a loop over `{name}`",
        lambda: [step(logpdf, mean + 0.5, RNG, (mean,)) for mean in means],
        count,
    )


def scattering(cosine, energy):
    energy_ratio = 1 / (1 + energy * (1 - cosine))
    return np.log(energy_ratio**3 + energy_ratio - energy_ratio**2 * (1 - cosine**2))


def star(distance, parallax, error):
    return 2 * np.log(distance) - distance / 1.35 + normal((parallax - 1 / distance) / error)


def make_photon_family(count):
    return scattering, (10 ** np.random.default_rng(1).uniform(-2, 2, count),), (-1, 1)


def make_star_family(count):
    rng = np.random.default_rng(1)
    errors = rng.uniform(0.05, 0.6, count)
    return star, (rng.normal(1 / rng.gamma(3, 1.35, count), errors), errors), (1e-3, 200)


def make_sample_each_job(logpdf, columns, ends):
    return partial(ars_nb.sample_each, logpdf, each=columns, domain=ends, prove=True, rng=RNG)


def make_pinv_comparison(logpdf, columns, ends, peer_count=20):
    """Return our job, the peer's name and job, and their row counts. PINV is given each mode."""
    grid = np.linspace(*ends, 10_001)[1:-1]
    rows = list(zip(*(column[:peer_count] for column in columns), strict=True))
    modes = [grid[logpdf(grid, *row).argmax()] for row in rows]

    def peer():
        for row, mode in zip(rows, modes, strict=True):
            distribution = SimpleNamespace(logpdf=lambda x, row=row: logpdf(x, *row))
            options = {"domain": ends, "center": mode, "random_state": RNG}
            sampling.NumericalInversePolynomial(distribution, **options).rvs()

    return (
        make_sample_each_job(logpdf, columns, ends),
        "a new PINV each time",
        peer,
        (len(columns[0]), peer_count),
    )


SHAPES = {  # not log-concave; PINV is also given the effective support
    "two normals": (lambda x: np.logaddexp(normal(x), normal(x - 5) - 1), (-8, 13)),
    "Student's t(3)": (lambda x: -2 * np.log1p(x * x / 3), (-np.inf, np.inf)),
}


def make_pinv(logpdf, ends):
    distribution = SimpleNamespace(logpdf=logpdf)
    return sampling.NumericalInversePolynomial(
        distribution, domain=ends, center=0.5, random_state=RNG
    )


def sample_pinv_from(logpdf, ends, size):
    return make_pinv(logpdf, ends).rvs(size)


def banana(x):
    return -((x[0] - 1) ** 2) / 2 - 20 * (x[1] - x[0] ** 2) ** 2


def repeat_call(job, count):
    return lambda: [job() for _ in range(count)]


def make_tdr_comparison(count):
    return "a new TDR each time", repeat_call(partial(sample_tdr, None), count), count


def compare_samplers(name, peer_name, count, label="{} draws by `{}`"):
    """Return the comparison of `count` normal draws by two of `SAMPLERS`."""
    job, peer = (partial(SAMPLERS[key], count) for key in (name, peer_name))
    return label.format(f"{count:,}", name), job, peer_name, peer, count


def tabulate_races(*comparisons):
    """Return a table. A comparison has a name and a job for each side, and their counts."""
    rows = []
    for label, job, peer_name, peer, count in comparisons:
        our_time, peer_time, speedup = compare_timings(job, peer, count)
        rows.append([label, our_time, peer_name, peer_time, speedup])
    return format_table(["Job", "Each", "Against", "Each", "Speed-up (range)"], *rows)


def report_headline():
    return tabulate_races(
        compare_samplers("ars", "PINV", 10**7),
        compare_samplers("ars", "TDR", 1000),
        ("`draw_each`, 10,000 conditionals", make_each_job(10_000), *make_tdr_comparison(10_000)),
        ("`sample_each`, 100,000 photons", *make_pinv_comparison(*make_photon_family(100_000))),
    )


def report_bulk():
    n, u = 10**7, RNG.random(10**6)
    comparisons = [compare_samplers("ars", peer, n) for peer in ("TDR", "standard_normal")]
    comparisons.append(compare_samplers("ru", "RatioUniforms", n))
    for name, (logpdf, ends) in SHAPES.items():
        job, peer = (
            partial(ars_nb.sample, logpdf, n, rng=RNG),
            partial(sample_pinv_from, logpdf, ends, n),
        )
        comparisons.append((f"{n:,} by `sample`, {name}", job, "PINV", peer, n))
    logpdf, ends = SHAPES["two normals"]
    job = partial(ars_nb.sample, banana, len(u), domain=[(-7, 9), (-5, 90)], rng=RNG)
    normals = partial(RNG.standard_normal, (len(u), 2))
    return tabulate_races(
        *comparisons,
        (
            "1,000,000 by `sample`, a banana in two variables",
            job,
            "standard_normal",
            normals,
            len(u),
        ),
        (
            "1,000,000 quantiles of two normals",
            lambda: ars_nb.Distribution(logpdf).ppf(u),
            "PINV",
            lambda: make_pinv(logpdf, ends).ppf(u),
            len(u),
        ),
        ("`sample_each`, 20,000 stars", *make_pinv_comparison(*make_star_family(20_000))),
    )


def report_small(calls=20_000):
    kept = sampling.TransformedDensityRejection(MinimalNormal(), random_state=RNG)
    one_draw = "a kept TDR", repeat_call(kept.rvs, calls), calls
    sampler, distribution = ars_nb.Sampler(normal), ars_nb.Distribution(normal)
    make_inverse = partial(sampling.NumericalInversePolynomial, MinimalNormal())
    return tabulate_races(
        *(compare_samplers(name, "PINV", 1000) for name in ("ars", "sample", "ru")),
        (
            "one draw from a `stream`",
            repeat_call(sampler.stream(rng=RNG).__next__, calls),
            *one_draw,
        ),
        (
            "one from a kept `Sampler`",
            repeat_call(partial(sampler.sample, rng=RNG), calls),
            *one_draw,
        ),
        (
            "a new `Distribution`",
            lambda: ars_nb.Distribution(normal).ppf(0.3),
            "a new PINV",
            lambda: make_inverse().ppf(0.3),
            1,
        ),
        (
            "one `ppf`",
            repeat_call(partial(distribution.ppf, 0.3), 2000),
            "a kept PINV",
            repeat_call(partial(make_inverse().ppf, 0.3), 2000),
            2000,
        ),
    )


def report_gibbs():
    steps = repeat_call(partial(ars_nb.arms, normal, 0.3, RNG), 2000)
    return tabulate_races(
        ("one `draw`", partial(repeat_draw, normal, RNG), *make_tdr_comparison(2000)),
        ("one step of `arms`", steps, *make_tdr_comparison(2000)),
        *(make_loop_comparison("draw", count) for count in (8, 100, 1000)),
        make_loop_comparison("arms", 1000, student_conditional),
    )


def report_compiled():
    loop = partial(numba.njit(repeat_draw), numba.njit(normal), RNG)
    return tabulate_races(
        compare_samplers("ars", "standard_normal", 10**7),
        ("one `draw` in a compiled loop", loop, *make_tdr_comparison(2000)),
    )


def report_posteriors():
    rows = []
    for name, (logpdf, domain) in POSTERIORS.items():
        sampler = ars_nb.Sampler(logpdf, domain=domain)
        job = partial(ars_nb.sample, logpdf, 4000, domain=domain, rng=RNG)
        calls = repeat_call(partial(logpdf, **sampler.sample(rng=RNG)), 1000)
        seconds, call_seconds = measure_median_times([job, calls], rounds=5)
        call_count = float(f"{1000 * seconds / call_seconds:.2g}")
        rows.append([name, sampler.method, format_duration(seconds), f"{call_count:,.0f}"])
    return format_table(["Posterior", "Method", "Time", "As plain calls"], *rows)


def measure_peak_memory(job):
    """Return the peak memory of `job` beyond that of its result, as text."""
    tracemalloc.start()
    result = job()
    retained, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return f"{(peak - retained) / 1e6:.0f} MB"


def report_groups():
    """The largest model takes minutes."""
    rows = []
    for count in (300, 3000, 30_000):
        rows.append([f"{count:,}"])
        for is_normal in (True, False):
            logpdf, domain = make_multilevel_model(count, is_normal)
            job = partial(ars_nb.sample, logpdf, 1000, domain=domain, rng=RNG)
            rows[-1] += [format_duration(measure_median_times([job], rounds=1)[0])]
    return format_table(["Groups", "Normal data", "Poisson data"], *rows)


PUMPS = ars_nb.load_data("pumps")


def pumps(x):
    alpha, beta, theta = x[0], x[1], x[2:]
    rates = alpha * np.log(beta) - math.lgamma(alpha) + (alpha + PUMPS["x"] - 1) * np.log(theta)
    return np.sum(rates - (beta + PUMPS["t"]) * theta) - alpha - 0.9 * np.log(beta) - beta


def report_emcee():
    def run_ratio():
        sampler = ars_nb.RatioOfUniforms(pumps, dim=12, domain=(0, None))
        return len(sampler.sample(10_000, rng=RNG)), sampler.n_evals

    def run_emcee(walkers=32, steps=10_000, burn_in=1000):
        chain = emcee.EnsembleSampler(walkers, 12, lambda z: pumps(np.exp(z)) + z.sum())
        chain.run_mcmc(RNG.normal(-1, 0.5, (walkers, 12)), steps)
        slowest = chain.get_autocorr_time(discard=burn_in, tol=0).max()
        return walkers * (steps - burn_in) / slowest, walkers * steps

    rows = []
    for name, run in (("`RatioOfUniforms`", run_ratio), ("emcee", run_emcee)):
        start = time.perf_counter()
        count, n_evals = run()
        seconds = time.perf_counter() - start
        rows.append(
            [name, f"{count:,.0f}", f"{n_evals / count:.0f}", format_duration(seconds / count)]
        )
    return format_table(
        ["Sampler", "Effective draws", "Evaluations for each", "Time for each"], *rows
    )


def measure_exact_cost(logpdf, domain, n=5000, pilot=300):
    """Return the method and the evaluations per draw, extrapolated from `pilot` at a low rate."""
    try:
        sampler = ars_nb.Sampler(logpdf, domain=domain, vectorized=True)
        sampler.sample(pilot, rng=1)
        is_slow = sampler.acceptance_rate < 1 / 500  # then the pilot fixes the method
        if not is_slow:
            sampler.sample(n - pilot, rng=2)
    except ars_nb.SamplingError:
        return "refused", ""
    evaluations_per_draw = (sampler.n_evals + is_slow * (n - pilot) / sampler.acceptance_rate) / n
    return sampler.method, f"{float(f'{evaluations_per_draw:.2g}'):,g}"


def measure_relative_effective_size(logpdf, domain, n=20_000):
    """Return the relative effective sample size of `n` weighted draws, noting any warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = ars_nb.importance_sample(logpdf, n, domain=domain, vectorized=True, rng=1)
        except ars_nb.SamplingError:
            return "refused"
    has_warned = any(warning.category is ars_nb.SamplingWarning for warning in caught)
    return f"{result.effective_size / n:.2g}" + ", with a warning" * has_warned


def report_reach(shapes=HARD_SHAPES):
    rows = (
        [
            name,
            len(domain),
            *measure_exact_cost(logpdf, domain),
            measure_relative_effective_size(logpdf, domain),
        ]
        for name, logpdf, domain in shapes
    )
    headings = ["`sample`: method", "Evaluations for each", "`importance_sample`: relative ESS"]
    return format_table(["Shape", "Variables", *headings], *rows)


def make_non_normal_density(family, dim, rng):
    """Return the log-density of a random member of `family`, its domain, and draws in columns."""
    size, shapes = 200_000, rng.uniform(1, 5, (dim, 1))
    z = rng.standard_normal((dim, size))
    if family == "product of gammas":
        x = rng.gamma(shapes, size=z.shape)
        return lambda x: np.sum((shapes - 1) * np.log(x) - x, axis=0), (0, None), x
    if family == "mild funnel":
        sd = rng.uniform(0.1, 0.3)
        x = np.vstack([sd * z[0], z[1:] * np.exp(sd * z[0])])
        return lambda x: normal(x[0] / sd) + np.sum(normal(x[1:] / np.exp(x[0])) - x[0], 0), None, x
    root = np.eye(dim) + rng.normal(size=(dim, dim)) / 2
    inverse, df = np.linalg.inv(root), rng.uniform(3, 10)
    if family == "Student's t":
        x = root @ z / np.sqrt(rng.chisquare(df, size) / df)
        return lambda x: -(df + dim) / 2 * np.log1p(np.sum((inverse @ x) ** 2, 0) / df), None, x
    x = root @ np.log(rng.gamma(shapes, size=z.shape))
    return lambda x: np.sum(shapes * (inverse @ x) - np.exp(inverse @ x), axis=0), None, x


def report_bounds(members=5):
    rows = []
    for family, dim in [
        ("Student's t", 20),
        ("product of gammas", 20),
        ("mixed log-gammas", 10),
        ("mild funnel", 10),
    ]:
        violation_count, outside, rates = 0, [], []
        for rng in map(np.random.default_rng, range(members)):
            logpdf, domain, x = make_non_normal_density(family, dim, rng)
            engine = ars_nb.RatioOfUniforms(logpdf, dim=dim, domain=domain, vectorized=True).engine
            frame = engine.bounding_region
            with np.errstate(all="ignore"):
                violation_count += not isinstance(
                    engine.job.propose(engine.target, 200_000, rng), np.ndarray
                )
                w, g = frame.to_region_coordinates(x, logpdf(x))
                g += np.log(rng.random(len(g)))  # a uniform point of the region, under each draw
                boundary = region.compute_boundary(w, g, frame.r)
                outside.append(len(engine.job.proposals[0].find_violations(boundary, x, g, g)))
            rates.append(engine.job.rate)
        rows.append(
            [
                family,
                dim,
                f"{np.median(rates):.2g}",
                f"{violation_count} of {members}",
                sum(outside),
            ]
        )
    headings = [
        "Family",
        "Variables",
        "Median rate",
        "Samplers with a violation",
        "Exact draws cut off",
    ]
    return format_table(headings, *rows)


def report_modes(trial_count=100):
    def has_found_mode(direction):
        def logpdf(x):
            narrow = np.sum(normal(3 * (x.T - centre).T), axis=0) + len(centre) * np.log(3)
            return np.logaddexp(np.sum(normal(x), axis=0), narrow)

        centre = 12 * direction / np.linalg.norm(direction)
        return len(ars_nb.Sampler(logpdf, dim=len(centre), prove=False).modes) == 2

    dims, rng = (2, 3, 5, 10), np.random.default_rng(0)
    counts = [sum(map(has_found_mode, rng.normal(size=(trial_count, dim)))) for dim in dims]
    return format_table(["Variables", *dims], [f"Found, of {trial_count}", *counts])


def report_scale():
    rows = []
    for name, job in {
        "10⁸ draws by `ars`": partial(SAMPLERS["ars"], 10**8),
        "10⁶ rows of `draw_each`": make_each_job(10**6),
        "10⁶ rows of `sample_each`": make_sample_each_job(*make_photon_family(10**6)),
    }.items():
        rows.append([f"Memory beyond the result, {name}", measure_peak_memory(job)])
    with ProcessPoolExecutor(2) as pool:
        jobs = [lambda w=w: ars_nb.ru(slow_logpdf, 3000, rng=RNG, workers=w) for w in (1, pool)]
        one, two = measure_median_times(jobs, rounds=3)
    times = f"{format_duration(one)} and {format_duration(two)}: {one / two:.2f}×"
    rows.append(["3,000 draws by `ru` at 1 ms an evaluation, on one process and on two", times])
    index = RNG.integers(1000, size=100_000)
    y = RNG.normal(size=1000)[index] + RNG.normal(size=len(index))
    (seconds,) = measure_median_times([ars_nb.hierarchical_anova], y, index, 10_000, rounds=3)
    label = "10,000 draws by `hierarchical_anova`, 1,000 groups of 100"
    rows.append([label, format_duration(seconds)])
    return format_table(["Job", "Result"], *rows)


def report_machine():
    info = Path("/proc/cpuinfo")
    model_match = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return (
        f"{os.cpu_count()} cores of {model_match[1] if model_match else platform.processor()}, on "
        f"{platform.system()}, with Python {platform.python_version()}, NumPy {np.__version__}, "
        f"SciPy {scipy.__version__} and numba {version('numba')}."
    )


def publish_section(name, text):
    """Write `text` between the markers for `name`, in the guide and in the README."""
    print(text, end="\n\n")
    for path in (*HERE.glob("guide/*.md"), HERE.parent / "README.md"):
        block = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
        page = re.sub(block, rf"\1\n{text}\n\n\2", path.read_text(encoding="utf-8"), flags=re.S)
        path.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", r"\[objid: TDR")  # its remarks on some of these densities
    if "sizes" in (sys.argv[1:] or ["sizes"]):
        plot_sizes()
    for section in (
        report_machine,
        report_headline,
        report_bulk,
        report_small,
        report_gibbs,
        report_posteriors,
        report_groups,
        report_emcee,
        report_reach,
        report_modes,
        report_bounds,
        report_scale,
        report_compiled,
    ):
        name = section.__name__.removeprefix("report_")
        if name in (sys.argv[1:] or [name]):
            publish_section(name, section())
