"""Posteriors that no simple proposal fits: funnels, discrete parameters and large fields."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import batjax as bat
from batjax import distributions as dist


def _funnel(p, spread):
    x = p["x"]
    return dist.Normal(0, spread).logpdf(x[0]) + dist.Normal(0, jnp.exp(x[0] / 2)).loglikelihood(
        x[1:]
    )


def bare_funnel(ndim, spread):
    """Neal's, with no prior whose transform would remove it. x[0] is Normal(0, `spread`)."""
    return bat.LogFuncDensity(lambda p: _funnel(p, spread), like={"x": np.zeros(ndim)})


def funnel_in_box(ndim, spread, half_width=200):
    """The posterior and its log Z."""
    prior = {"x": dist.Uniform(-half_width, half_width).iid(ndim)}
    return bat.PosteriorDensity(_funnel, prior, data=spread), -ndim * np.log(2 * half_width)


def latent_counts(size, seed, mean=6.0, error=0.4):
    """Poisson counts, each seen with a normal error. Also their exact means, and that of `rate`."""
    rng = np.random.default_rng([seed, 21])
    seen = rng.poisson(mean, size) + error * rng.normal(size=size)
    prior = {"rate": dist.Uniform(0, 5 * mean), "n": lambda rate: dist.Poisson(rate).iid(size)}
    posterior = bat.PosteriorDensity(
        lambda p, y: dist.Normal(p["n"], error).loglikelihood(y), prior, data=seen
    )
    rates, counts = np.linspace(0, 5 * mean, 601)[1:], np.arange(int(8 * mean + 20))
    pmf, seen_as = stats.poisson.pmf(counts, rates[:, None]), stats.norm(seen, error)
    measured = seen_as.pdf(counts[:, None])
    marginal = pmf @ measured
    weight = special.softmax(np.log(marginal + 1e-300).sum(axis=1))
    each = weight @ ((pmf * counts) @ measured / (marginal + 1e-300))
    return posterior, {"rate": weight @ rates, "n": each}


def switch(size, seed, shift=1.0):
    """A linear model with another design for each value of `ordering`, and the exact P(1).

    The two best fits lie `shift` of their widths apart in each parameter.
    """
    rng = np.random.default_rng([seed, 22])
    design = (rng.normal(size=(2 * size, size)) + 0.3 * rng.normal(size=(2, 2 * size, size))) / 2
    precision = np.eye(size) + design.swapaxes(1, 2) @ design
    apart = shift * np.linalg.solve(np.linalg.cholesky(precision[0]).T, rng.normal(size=size))
    seen = design @ (rng.normal(size=size) + np.outer([0, 1], apart))[..., None]
    laws = [stats.multivariate_normal(cov=np.eye(2 * size) + x @ x.T) for x in design]
    probability = rng.uniform(0.15, 0.85)
    offset = np.log([1 - probability, probability])
    offset -= [law.logpdf(y[:, 0]) for law, y in zip(laws, seen, strict=True)]

    def log_likelihood(p, data):
        fits = dist.Normal(data["design"] @ p["x"], 1).logpdf(data["seen"]).sum(axis=1)
        return (fits + data["offset"])[p["ordering"]]

    prior = {"ordering": dist.Bernoulli(0.5), "x": dist.Normal(0, 1).iid(size)}
    data = {"design": design, "seen": seen[..., 0], "offset": offset}
    return bat.PosteriorDensity(log_likelihood, prior, data=data), probability


FIELD_PRIOR = {
    "mean": dist.Normal(1, 1),
    "amplitude": dist.LogNormal(-0.7, 0.5),
    "slope": dist.Normal(3, 0.5),
}


def log_rates(p):
    """A periodic normal field with a power-law spectrum, from the white noise `p["noise"]`."""
    side = len(p["noise"])
    squared = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    root = jnp.exp(-p["slope"] / 4 * np.log(squared + 0.05**2))
    root = root / jnp.sqrt(jnp.mean(root**2))
    return p["mean"] + p["amplitude"] * jnp.fft.irfft2(root * jnp.fft.rfft2(p["noise"]))


def field_likelihood(p, counts):
    log_rate = log_rates(p)
    return jnp.sum(counts * log_rate - jnp.exp(log_rate))


def field(side, seed):
    """Poisson counts of a log-normal field. Also its true hyperparameters."""
    rng, truth = np.random.default_rng([seed, 23]), {"mean": 1.0, "amplitude": 0.5, "slope": 3.0}
    counts = rng.poisson(np.exp(log_rates(truth | {"noise": rng.normal(size=(side, side))})))
    prior = FIELD_PRIOR | {"noise": dist.Normal(0, 1).iid((side, side))}
    return bat.PosteriorDensity(field_likelihood, prior, data=1.0 * counts), truth


def _basis(x, count):
    frequencies = np.pi * np.arange(1, count + 1) / 2.5
    return frequencies, np.sin(np.outer(x + 1.25, frequencies)) / 1.25**0.5


def _approximate_process(basis, size, length, weights):
    frequencies, functions = basis
    spectrum = size * jnp.sqrt(length * (2 * np.pi) ** 0.5)
    return functions @ (spectrum * jnp.exp(-((length * frequencies) ** 2) / 4) * weights)


def accel_gp(seed):
    """posteriordb's model of that name, on simulated data of a crash's shape and size.

    Spectral approximations of two Gaussian processes give the mean and the log of the noise.
    """
    rng = np.random.default_rng([seed, 24])
    time = np.sort(rng.beta(1.5, 2, 133)) * 55.2 + 2.4
    signal = -120 * np.exp(-(((time - 21) / 4.5) ** 2)) + 40 * np.exp(-(((time - 31) / 4) ** 2))
    noise = 1.5 + 28 / (1 + np.exp(2 * (15 - time))) * np.exp(-(((time - 28) / 22) ** 2))
    seen, x = signal + noise * rng.normal(size=133), (time - 30) / 55.2
    size, length = dist.Truncated(dist.StudentT(3, 0, 36), 0), dist.InverseGamma(1.125, 0.0177)
    prior = {"level": dist.StudentT(3, -13, 36), "size": size, "length": length}
    prior |= {"z": dist.Normal(0, 1).iid(40), "log_noise": dist.StudentT(3, 0, 10)}
    prior |= {"noise_size": size, "noise_length": length, "noise_z": dist.Normal(0, 1).iid(20)}

    def log_likelihood(p, y):
        mean = _approximate_process(_basis(x, 40), p["size"], p["length"], p["z"])
        log = _approximate_process(_basis(x, 20), p["noise_size"], p["noise_length"], p["noise_z"])
        return dist.Normal(p["level"] + mean, jnp.exp(p["log_noise"] + log)).loglikelihood(y)

    return bat.PosteriorDensity(log_likelihood, prior, data=seen)
