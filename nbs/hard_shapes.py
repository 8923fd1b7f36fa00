"""The densities in the guide's table of reach. Each takes a batch of points, in columns.

The eight schools are from Rubin (1981), the hospitals from the BUGS example "Surgical", and the
four skewed modes follow Beaujean & Caldwell (2013). The other data are simulated.
"""

import numpy as np
from numpy import exp, log

UNBOUNDED, POSITIVE = (None, None), (0, None)


def sum_squares(x):
    return np.sum(x * x, axis=0)


def funnel(x):
    return -(x[0] ** 2) / 18 - np.sum(x[1:] ** 2 * exp(-x[0]) + x[0], axis=0) / 2


def bananas(x):
    return -((x[0] - 1) ** 2) / 2 - 5 * sum_squares(x[1:] - x[0] ** 2)


def skewed_modes(x):
    first = np.logaddexp(*(z - exp(z) for z in (x[0] - 10, x[0] + 10)))
    second = np.logaddexp(*(-z * z / 2 for z in (x[1] - 10, x[1] + 10)))
    return first + second + np.sum(x[2:6] - exp(x[2:6]), axis=0) - sum_squares(x[6:]) / 2


RNG = np.random.default_rng(1)
EVENTS = np.sort(np.append(RNG.uniform(0, 40, 120), RNG.uniform(40, 111, 70)))
UNEVEN, EVEN = RNG.uniform(-20, 20, (25, 1)), np.linspace(0, 10, 40)[:, None]
WAVE = np.sin(1.3 * UNEVEN + 0.4) + RNG.normal(0, 0.7, UNEVEN.shape)
DECAY = 2 * exp(-1.5 * EVEN) + exp(-0.2 * EVEN) + RNG.normal(0, 0.04, EVEN.shape)


def change_point(x):
    """Events come at one rate and then at another. Both rates have exponential priors."""
    early, late, change_time = x
    before = np.searchsorted(EVENTS, change_time)
    counted = before * log(early) + (len(EVENTS) - before) * log(late)
    return counted - early * (change_time + 1) - late * (111 - change_time + 1)


def regression(residuals, amplitudes, noise):
    prior = -sum_squares(amplitudes) / 18 - noise**2 / 2
    return prior - len(residuals) * log(noise) - sum_squares(residuals / noise) / 2


def sinusoid(x):
    angles = x[2] * UNEVEN
    return regression(WAVE - x[0] * np.sin(angles) - x[1] * np.cos(angles), x[:2], x[3])


def two_decays(x):
    return regression(DECAY - x[0] * exp(-x[2] * EVEN) - x[1] * exp(-x[3] * EVEN), x[:2], x[4])


EFFECTS = np.array([[28, 8, -3, 7, -1, 1, 18, 12]]).T
ERRORS = np.array([[15, 10, 16, 11, 9, 11, 10, 18]]).T
OPERATIONS = np.array([47, 148, 119, 810, 211, 196, 148, 215, 207, 97, 256, 360])
DEATHS = np.array([0, 18, 8, 46, 8, 13, 9, 31, 14, 8, 29, 24])


def eight_schools(x):
    mu, tau, z = x[0], x[1], x[2:]
    prior = -sum_squares(z) / 2 - mu**2 / 50 - np.log1p(tau**2 / 25)
    return prior - sum_squares((EFFECTS - mu - tau * z) / ERRORS) / 2


def hospitals(x):
    mu, tau, z = x[0], x[1], x[2:]
    odds, prior = mu + tau * z, -sum_squares(z) / 2 - mu**2 / 50 - tau**2 / 2
    return prior + DEATHS @ odds - OPERATIONS @ np.logaddexp(0, odds)


SHAPES = [  # a name, the log-density and the domain
    ("normal", lambda x: -sum_squares(x) / 2, [UNBOUNDED] * 50),
    (
        "Student's t(5)",
        lambda x: -(5 + len(x)) / 2 * np.log1p(sum_squares(x) / 5),
        [UNBOUNDED] * 20,
    ),
    ("product of gamma(3)", lambda x: np.sum(2 * log(x) - x, axis=0), [POSITIVE] * 20),
    *(("product of Laplace", lambda x: -np.sum(abs(x), axis=0), [UNBOUNDED] * d) for d in (10, 20)),
    *(("Neal's funnel", funnel, [UNBOUNDED] * d) for d in (2, 5, 10)),
    ("a change point", change_point, [POSITIVE, POSITIVE, (0, 111)]),
    ("a sinusoid of unknown frequency", sinusoid, [UNBOUNDED, UNBOUNDED, (0, 3), POSITIVE]),
    ("a curved ridge", bananas, [UNBOUNDED] * 4),
    ("two decays, in either order", two_decays, [UNBOUNDED, UNBOUNDED, (0, 5), (0, 5), POSITIVE]),
    ("the eight schools", eight_schools, [UNBOUNDED, POSITIVE] + [UNBOUNDED] * 8),
    ("four skewed modes", skewed_modes, [(-30, 30)] * 10),
    ("twelve hospitals", hospitals, [UNBOUNDED, POSITIVE] + [UNBOUNDED] * 12),
]
