"""Three of the benchmark models in PyMC, for nutpie; hierarchies are non-centred."""

import numpy as np
import pymc as pm


def signal_search(d):
    S, lam = pm.Uniform("S", 0, 10), pm.Uniform("lam", 0, 100)
    m_B, sigma_B = pm.Uniform("m_B", 0, 20), pm.Uniform("sigma_B", 0.1, 1)
    shape = pm.math.exp(sigma_B * pm.Normal("B_raw", shape=5) - sigma_B**2 / 2)
    background = d["exposure"] * pm.Deterministic("B", m_B * shape)
    signal = d["exposure"] * d["efficiency"] * S
    pm.Poisson("counts", background + signal, observed=d["counts"])
    b, s = background[d["detector"]], signal[d["detector"]]
    peak = np.exp(-0.5 * ((d["E"] - 100) / 2) ** 2) / (2 * np.sqrt(2 * np.pi))
    spectrum = b * pm.math.exp(-d["E"] / lam) / lam + s * peak
    pm.Potential("energies", pm.math.log(spectrum / (b + s)).sum())


def eight_schools(d):
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    theta = pm.Deterministic("theta", mu + tau * pm.Normal("theta_raw", shape=8))
    pm.Normal("y", theta, d["sigma"], observed=d["y"])


def kidiq(d):
    beta, sigma = pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5)
    pm.Normal("y", beta[0] + beta[1] * d["mom_iq"], sigma, observed=d["kid_score"])
