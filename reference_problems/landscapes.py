"""Posteriors with several modes or with bends, and their exact answers.

Each function takes a seed, from which it draws its rotations, centres and noise. They go into the
posterior's data, so another instance compiles nothing.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import batjax as bat
from batjax import distributions as dist
from reference_problems import evidence


class Landscape(NamedTuple):
    posterior: bat.PosteriorDensity
    log_z: float
    # The exact mass of some regions, and which region each point of a dict of rows lies in.
    masses: np.ndarray
    region: Callable
    # Whether the regions are the posterior's separate modes.
    are_modes: bool = True


def _in_box(log_likelihood, ndim, half_width, data):
    prior = {"x": dist.Uniform(-half_width, half_width).iid(ndim)}
    return bat.PosteriorDensity(log_likelihood, prior, data=data), -ndim * np.log(2 * half_width)


def _rotation(rng, ndim):
    return stats.special_ortho_group.rvs(ndim, random_state=rng)


def _hill_terms(x, data):
    white = ((x[..., None, None, :] - data["centres"][:, None]) * data["whitening"]).sum(axis=-1)
    return data["heights"] - 0.5 * (white**2).sum(axis=-1)


def _normal_hills(p, data):
    return jax.nn.logsumexp(_hill_terms(p["x"], data))


def _hills_data(masses, centres, whitening):
    volumes = 0.5 * centres.shape[1] * np.log(2 * np.pi) - np.linalg.slogdet(whitening)[1]
    return {"centres": centres, "whitening": whitening, "heights": np.log(masses) - volumes}


def hills(ndim, masses, widths, seed):
    """Normals that are turned at random, with axes from a quarter of each width up to it."""
    rng = np.random.default_rng([seed, ndim])
    centres = rng.uniform(-6, 6, (len(masses), ndim))
    whitening = [_rotation(rng, ndim) / np.geomspace(w / 4, w, ndim)[:, None] for w in widths]
    data = _hills_data(masses, centres, np.array(whitening))

    def region(v):
        return ((v["x"][:, None] - centres) ** 2).sum(axis=-1).argmin(axis=1)

    return Landscape(*_in_box(_normal_hills, ndim, 10, data), np.array(masses), region)


def spike(ndim, mass, offset, seed):
    """A normal a tenth as wide as the standard one, on whose flank or summit it stands."""
    rng = np.random.default_rng([seed, ndim])
    base = rng.uniform(-1, 1, ndim)
    centres = np.array([base, base + _rotation(rng, ndim) @ np.full(ndim, offset)])
    data = _hills_data([1 - mass, mass], centres, np.array([np.eye(ndim), 10 * np.eye(ndim)]))
    squared = 0.01 * stats.chi2.isf(1e-3, ndim)
    inside = 0.999 * mass + (1 - mass) * stats.ncx2.cdf(squared, ndim, ndim * offset**2 + 1e-12)

    def region(v):
        return 1 * (((v["x"] - centres[1]) ** 2).sum(axis=1) < squared)

    box = _in_box(_normal_hills, ndim, 8, data)
    return Landscape(*box, np.array([1 - inside, inside]), region, False)


def _log_gammas(p, data):
    def log_gamma(y):
        return y - jnp.exp(y)

    x, half = 30 * (p["x"] - data["shift"]), 1 + len(p["x"]) // 2
    normal, places = dist.Normal(0, 1).logpdf, np.array([10.0, 20.0])
    first = jax.nn.logsumexp(log_gamma(x[0] - places)) + jax.nn.logsumexp(normal(x[1] - places))
    rest = log_gamma(x[2:half] - 20).sum() + normal(x[half:] - 20).sum()
    return first + rest + len(x) * np.log(30) - np.log(4)


def log_gamma(ndim, seed):
    shift = np.random.default_rng([seed, ndim]).uniform(-1, 1, ndim)

    def region(v):
        return (v["x"][:, :2] - shift[:2] > [12.5 / 30, 0.5]) @ [2, 1]

    # The upper log-gamma's long tail reaches a little way into the lower one's region.
    lower = 0.25 * (1 - np.exp(-np.exp([2.5, -7.5]))).sum()
    masses = np.array([lower, lower, 0.5 - lower, 0.5 - lower])
    return Landscape(*_in_box(_log_gammas, ndim, 5, {"shift": shift}), masses, region)


def _squares(p, data):
    u, count = data["rotation"] @ p["x"], len(data["tilts"])
    seen = -0.5 * ((u[:count] ** 2 - 1) / 0.1) ** 2 + data["tilts"] * u[:count]
    return seen.sum() + dist.Normal(0, 0.2).loglikelihood(u[count:])


def signs(ndim, count, seed):
    """`count` couplings are measured through their squares."""
    rotation = _rotation(np.random.default_rng([seed, ndim]), ndim)
    tilts, u = np.linspace(0.1, 0.5, count), np.linspace(0, 2, 4001)
    density = np.exp(-0.5 * ((u**2 - 1) / 0.1) ** 2 + np.outer(tilts, [-1, 1])[..., None] * u)
    halves = np.trapezoid(density, u)
    masses = np.array([np.prod(x) for x in product(*(halves / halves.sum(1, keepdims=True)))])
    posterior, log_z = _in_box(_squares, ndim, 5, {"rotation": rotation, "tilts": tilts})

    def region(v):
        return (v["x"] @ rotation[:count].T > 0) @ 2 ** np.arange(count)[::-1]

    return Landscape(posterior, log_z + np.log(halves.sum(axis=1)).sum(), masses, region)


def eggbox(seed):
    posterior, log_z = evidence.eggbox()
    nodes = [(i, j) for i, j in product(range(6), repeat=2) if (i + j) % 2 == 0]
    shares = np.array([0.5 ** ((i in (0, 5)) + (j in (0, 5))) for i, j in nodes])

    def region(v):
        return ((v["x"][:, None] / (2 * np.pi) - nodes) ** 2).sum(axis=-1).argmin(axis=1)

    return Landscape(posterior, log_z, shares / shares.sum(), region)


def _two_shells(p, data):
    distances = jnp.linalg.norm(p["x"] - data["centres"], axis=1)
    return jnp.logaddexp(*dist.Normal(2, 0.1).logpdf(distances))


def shells(ndim, seed):
    axis = _rotation(np.random.default_rng([seed, ndim]), ndim)[0]
    posterior = _in_box(_two_shells, ndim, 6, {"centres": np.outer([-3.5, 3.5], axis)})[0]
    log_z = evidence.shells(ndim)[1]
    return Landscape(posterior, log_z, np.full(2, 0.5), lambda v: 1 * (v["x"] @ axis > 0))


def _sinusoid(p, data):
    phase = 2 * np.pi * data["time"] * jnp.exp(-p["log_period"])
    model = p["a"] * jnp.sin(phase) + p["b"] * jnp.cos(phase) + p["offset"]
    return dist.Normal(model, 1.0).loglikelihood(data["y"])


def period(seed):
    """Forty nights in three years. The regions are the highest peak in frequency, and the rest."""
    rng = np.random.default_rng([seed, 4])
    time = np.sort(rng.choice(1096, 40, replace=False)) + rng.uniform(-0.15, 0.15, 40)
    y = 1.4 * np.sin(2 * np.pi * time / 7.31 + rng.uniform(0, 2 * np.pi)) + rng.normal(size=40)
    frequency = np.linspace(1 / 316, 1 / 1.1, 60_000)
    phase = 2 * np.pi * frequency[:, None] * time
    design = np.stack([np.sin(phase), np.cos(phase), np.ones_like(phase)], axis=1)
    gram, pull = design @ design.swapaxes(1, 2), design @ y
    explained = (pull * np.linalg.solve(gram, pull[..., None])[..., 0]).sum(axis=1)
    level = 0.5 * (explained - y @ y - np.linalg.slogdet(gram)[1] - 37 * np.log(2 * np.pi))
    level += np.log(np.gradient(frequency) / frequency / np.log(316 / 1.1) / 20**3)
    log_z, best = special.logsumexp(level), frequency[level.argmax()]
    mass = np.exp(level - log_z)[abs(frequency - best) < 8e-4].sum()
    prior = {"log_period": dist.Uniform(np.log(1.1), np.log(316))}
    prior |= dict.fromkeys(["a", "b", "offset"], dist.Uniform(-10, 10))
    posterior = bat.PosteriorDensity(_sinusoid, prior, data={"time": time, "y": y})

    def region(v):
        return 1 * (abs(np.exp(-v["log_period"]) - best) >= 8e-4)

    return Landscape(posterior, log_z, np.array([mass, 1 - mass]), region, False)


def _bends(p, data):
    first, rest = p["x"][0], p["x"][1:]
    bent = dist.Normal(data["bends"] * (first**2 - 1), 0.3)
    return dist.Normal(0, 1).logpdf(first) + bent.loglikelihood(rest)


def bananas(ndim, seed):
    rng = np.random.default_rng([seed, ndim])
    bends = rng.uniform(0.5, 1, ndim - 1) * rng.choice([-1, 1], ndim - 1)

    def region(v):
        return (v["x"][:, 0] > -2.326) * 1 + (v["x"][:, 0] > 2.326)

    box = _in_box(_bends, ndim, 30, {"bends": bends})
    return Landscape(*box, np.array([0.01, 0.98, 0.01]), region, False)


EXACT = {
    "two hills": partial(hills, 10, (0.8, 0.2), (0.5, 0.3)),
    "three hills": partial(hills, 8, (0.25, 0.15, 0.6), (0.5, 0.4, 0.3)),
    "four hills": partial(hills, 20, (0.4, 0.3, 0.2, 0.1), (0.5, 0.45, 0.4, 0.5)),
    "LogGamma 10": partial(log_gamma, 10),
    "eggbox": eggbox,
    "shells": partial(shells, 10),
    "signs 12": partial(signs, 12, 4),
    "spike 5": partial(spike, 5, 0.1, 0.3),
    "centred spike 6": partial(spike, 6, 0.9, 0.0),
    "centred spike 10": partial(spike, 10, 0.9, 0.0),
    "period": period,
    "bananas": partial(bananas, 7),
}
LARGE = {"LogGamma 30": partial(log_gamma, 30), "signs 40": partial(signs, 40, 6)}
