"""Planets from the EPRV3 evidence challenge (Nelson et al., 2020), and a simulated merger."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import batjax as bat
from batjax import distributions as dist
from reference_problems.data import reference_path

# By data set and number of planets: log Z and its error. That for two counts only the modes at
# 42.2 and 12.1 days.
PLANET_EVIDENCES = {(1, 1): (-445.952, 0.003), (4, 1): (-369.599, 0.006), (1, 2): (-398.80, 0.01)}
TURN = 2 * np.pi


@jax.custom_jvp
def sine_and_cosine(angle):
    """From series of the half angle, which is twice as quick as the library's functions."""
    half = 0.5 * (angle - TURN * jnp.round(angle / TURN))
    sine = cosine = 0.0
    for order in range(9, -1, -1):
        sine = 1 / math.factorial(2 * order + 1) - half * half * sine
        cosine = 1 / math.factorial(2 * order) - half * half * cosine
    return 2 * half * sine * cosine, 1 - 2 * (half * sine) ** 2


@sine_and_cosine.defjvp
def _turned(angles, tangents):
    sine, cosine = sine_and_cosine(*angles)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


@jax.custom_jvp
def _eccentric_anomaly(mean, e):
    """Its sine and cosine, by Halley's method."""
    sine, cosine = sine_and_cosine(mean)
    anomaly = mean + e * sine * jax.lax.rsqrt(1 - 2 * e * cosine + e * e)
    for _ in range(2):
        sine, cosine = sine_and_cosine(anomaly)
        miss, slope = anomaly - e * sine - mean, 1 - e * cosine
        anomaly -= miss * slope / (slope * slope - 0.5 * miss * e * sine)
    return sine_and_cosine(anomaly)


@_eccentric_anomaly.defjvp
def _implicitly(arguments, tangents):
    sine, cosine = _eccentric_anomaly(*arguments)
    change = (tangents[0] + sine * tangents[1]) / (1 - arguments[1] * cosine)
    return (sine, cosine), (cosine * change, -sine * change)


def _velocities(p, data):
    e, omega = p["e"][:, None], p["omega"][:, None]
    sine, cosine = _eccentric_anomaly(TURN * data["time"] / p["P"][:, None] + p["M"][:, None], e)
    across = jnp.sqrt(1 - e * e)
    shape = across * (across * cosine * jnp.cos(omega) - sine * jnp.sin(omega)) / (1 - e * cosine)
    residual = data["whitening"] @ (data["velocity"] - p["C"] - (p["1+K"] - 1) @ shape)
    variance = data["variances"] + (p["1+J"] - 1) ** 2
    return -0.5 * jnp.sum(residual**2 / variance + jnp.log(TURN * variance))


def planets(number, count):
    time, velocity, error = np.loadtxt(reference_path(f"eprv3/rvs_{number:04}.txt")).T
    lag = time[:, None] - time
    activity = 3 * np.exp(-0.5 * (np.sin(np.pi * lag / 20) ** 2 / 0.25 + lag**2 / 2500))
    variances, vectors = np.linalg.eigh(activity + np.diag(error**2))
    prior = {
        "C": dist.Uniform(-1000, 1000),
        "1+J": dist.LogUniform(1, 100),
        "P": dist.LogUniform(1.25, 1e4).iid(count),
        "1+K": dist.LogUniform(1, 1000).iid(count),
        "e": dist.Truncated(dist.Rayleigh(0.2), 0, 1).iid(count),
        "omega": dist.CircularUniform(0, TURN).iid(count),
        "M": dist.CircularUniform(0, TURN).iid(count),
    }
    data = {"time": time, "velocity": velocity, "whitening": vectors.T, "variances": variances}
    return bat.PosteriorDensity(_velocities, prior, data=data)


FREQUENCIES = np.arange(40.0, 201.0)
SUN_SECONDS = 4.925491e-6
# For each of three detectors: its place in light seconds, and its two arms.
_PLACES = np.array([[-2161, -3835, 4600], [-74, -5496, 3224], [4546, 843, 4379]]) / 299_792.458
_ARMS = np.array(
    [
        [[-0.224, 0.800, 0.557], [-0.914, 0.026, -0.405]],
        [[-0.955, -0.142, -0.262], [0.298, -0.488, -0.821]],
        [[-0.700, 0.208, 0.683], [-0.054, -0.969, 0.241]],
    ]
)
MERGER = {"chirp_mass": 9.0, "ratio": 0.7, "spins": np.array([0.2, -0.1]), "distance": 800.0}
MERGER |= {"time": 0.01, "phase": 1.3, "cos_inclination": 0.6, "polarisation": 0.7}
MERGER |= {"longitude": 1.4, "sin_latitude": -0.5}
MERGER_PRIOR = {
    "chirp_mass": dist.Uniform(7, 12),
    "ratio": dist.Uniform(0.25, 1),
    "spins": dist.Uniform(-0.8, 0.8).iid(2),
    "distance": dist.Uniform(100, 3000),
    "time": dist.Uniform(-0.1, 0.1),
    "phase": dist.CircularUniform(0, TURN),
    "cos_inclination": dist.Uniform(-1, 1),
    "polarisation": dist.CircularUniform(0, np.pi),
    "longitude": dist.CircularUniform(0, TURN),
    "sin_latitude": dist.Uniform(-1, 1),
}


def _inspiral_phase(p):
    """At 2PN with aligned spins, measured from its value at 100 Hz."""
    q, (first, second) = p["ratio"], p["spins"]
    eta, heavy, light = q / (1 + q) ** 2, 1 / (1 + q), q / (1 + q)
    v = jnp.cbrt(np.pi * SUN_SECONDS * p["chirp_mass"] * eta**-0.6)
    orbit = ((113 * heavy**2 + 75 * eta) * first + (113 * light**2 + 75 * eta) * second) / 12
    fourth = (
        15293365 / 508032 + 27145 / 504 * eta + 3085 / 72 * eta**2 - 98.75 * eta * first * second
    )
    terms = {0: 1.0, 2: 3715 / 756 + 55 / 9 * eta, 3: 4 * orbit - 16 * np.pi, 4: fourth}
    return sum(
        3
        / (128 * eta)
        * term
        * v ** (n - 5)
        * (FREQUENCIES ** ((n - 5) / 3) - 100 ** ((n - 5) / 3))
        for n, term in terms.items()
    )


def _responses(p):
    """For each detector the two quadratures' amplitudes, and the signal's delay."""
    up, turn, psi = p["sin_latitude"], p["longitude"], p["polarisation"]
    flat, cosine, sine = jnp.sqrt(1 - up * up), jnp.cos(turn), jnp.sin(turn)
    towards = jnp.stack([flat * cosine, flat * sine, up])
    east = _ARMS @ jnp.stack([-sine, cosine, 0 * up])
    north = _ARMS @ jnp.stack([-up * cosine, -up * sine, flat])
    plus, cross = 0.5 * (east**2 - north**2) @ np.array([1, -1]), east * north @ np.array([1, -1])
    c, s, tilt = jnp.cos(2 * psi), jnp.sin(2 * psi), p["cos_inclination"]
    return (
        (c * plus + s * cross) * (1 + tilt**2) / 2,
        (c * cross - s * plus) * tilt,
        -_PLACES @ towards,
    )


def _strain(p):
    """Its real and imaginary part, in units of the noise but for one overall factor."""
    plus, cross, delay = (x[:, None] for x in _responses(p))
    phase = _inspiral_phase(p) + TURN * FREQUENCIES * (p["time"] + delay) - 2 * p["phase"]
    sine, cosine = sine_and_cosine(phase)
    size = p["chirp_mass"] ** (5 / 6) / p["distance"] * FREQUENCIES ** (-7 / 6)
    return size * jnp.stack([plus * cosine - cross * sine, -plus * sine - cross * cosine])


def _matched(p, data):
    signal = data["gain"] * _strain(p)
    return jnp.sum(signal * (data["strain"] - 0.5 * signal))


def merger(seed):
    """A signal-to-noise ratio of 17. The likelihood is relative to that of noise alone."""
    signal = np.asarray(jax.jit(_strain)(MERGER))
    gain = 17 / np.linalg.norm(signal)
    strain = gain * signal + np.random.default_rng([seed, 11]).normal(size=signal.shape)
    return bat.PosteriorDensity(_matched, MERGER_PRIOR, data={"gain": gain, "strain": strain})


def _matched_at_any_phase(p, data):
    """The overlap is a sinusoid of twice the phase, whose exponential averages to a Bessel I0."""
    real, imaginary = signal = data["gain"] * _strain(p | {"phase": 0.0})
    turned = jnp.stack([-imaginary, real])
    overlap = jnp.hypot(jnp.sum(signal * data["strain"]), jnp.sum(turned * data["strain"]))
    return overlap + jnp.log(jax.lax.bessel_i0e(overlap)) - 0.5 * jnp.sum(signal**2)


def without_phase(posterior):
    """A merger with its phase integrated out: the same evidence, without the winding ridge."""
    return bat.PosteriorDensity(
        _matched_at_any_phase, MERGER_PRIOR | {"phase": 0.0}, data=posterior.data
    )
