"""A model with exact answers for any data set: normal observations of two normal means."""

import jax.numpy as jnp
import numpy as np

import batjax as bat
from batjax import distributions as dist

NOBS = 4
# The posterior standard deviation of each mean.
WIDTH = (1 + NOBS) ** -0.5


def posterior(noise=1.0, shift=0.0):
    def log_likelihood(p, data):
        pulls = (data["y"] - p["mu"] - shift) / p["noise"]
        return -0.5 * jnp.sum(pulls**2)

    return bat.PosteriorDensity(log_likelihood, {"mu": dist.Normal(0, 1).iid(2), "noise": noise})


def datasets(count, seed=0):
    rng = np.random.default_rng(seed)
    return [{"y": rng.normal(size=2) + rng.normal(size=(NOBS, 2))} for _ in range(count)]


def exact_mean(data):
    return data["y"].sum(axis=0) / (1 + len(data["y"]))


def exact_log_evidence(data):
    y = data["y"]
    return -0.5 * ((y**2).sum() - y.sum(axis=0) @ exact_mean(data)) - np.log(1 + len(y))
