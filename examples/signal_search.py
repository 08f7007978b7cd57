"""Is there a line at 100 keV? Two models are fitted, and their evidences compared.

This is the extended example of the BAT.jl paper (Schulz et al., 2021). Five detectors record the
energies of events. The background falls exponentially, at a rate that differs a little from one
detector to the next; the signal is a narrow peak.

    python examples/signal_search.py
    python examples/signal_search.py --events events.csv --detectors detectors.csv
"""

import argparse
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import batjax as bat
from batjax import distributions as dist

PEAK = dist.Normal(100.0, 2.0)  # keV

LABELS = {
    "S": "$S$ (events / year)",
    "lam": r"$\lambda$ (keV)",
    "m_B": "$m_B$ (events / year)",
    "sigma_B": r"$\sigma_B$",
}


# The model


def make_prior(ndetectors, *, signal):
    def background_rates(m_B, sigma_B):
        return dist.LogNormal(jnp.log(m_B) - sigma_B**2 / 2, sigma_B).iid(ndetectors)

    return {
        "S": dist.Uniform(0, 10) if signal else 0.0,  # signal rate; a number fixes it
        "lam": dist.Uniform(0, 100),  # scale of the background's spectrum
        "m_B": dist.Uniform(0, 20),  # mean of the detectors' background rates
        "sigma_B": dist.Uniform(0.1, 1),  # their spread
        "B": background_rates,  # one for each detector, given the two above
    }


def expected_counts(p, data):
    """Of background and of signal, in each detector."""
    return data["exposure"] * p["B"], data["exposure"] * data["efficiency"] * p["S"]


def spectrum(p, energy, background, signal):
    """Events per keV."""
    return background * dist.Exponential(p["lam"]).pdf(energy) + signal * PEAK.pdf(energy)


def log_likelihood(p, data):
    background, signal = expected_counts(p, data)
    counts = dist.Poisson(background + signal).loglikelihood(data["counts"])
    b, s = background[data["detector"]], signal[data["detector"]]
    return counts + jnp.sum(jnp.log(spectrum(p, data["E"], b, s) / (b + s)))


# The data


def make_data(energy, detector, exposure, efficiency):
    counts = np.bincount(detector, minlength=len(exposure))
    return {
        "E": energy,
        "detector": detector,
        "counts": counts,
        "exposure": exposure,
        "efficiency": efficiency,
    }


def simulate(seed, lam=50.0, m_B=4.7, sigma_B=0.5, nsignal=3):
    rng = np.random.default_rng(seed)
    exposure = np.array([1.6, 1.3, 1.0, 0.7, 0.4])  # years
    efficiency = np.array([0.5, 0.6, 0.7, 0.8, 0.9])
    rates = rng.lognormal(np.log(m_B) - sigma_B**2 / 2, sigma_B, size=5)
    background = np.repeat(np.arange(5), rng.poisson(exposure * rates))
    signal = rng.choice(5, nsignal, p=exposure * efficiency / (exposure @ efficiency))
    energy = [rng.exponential(lam, len(background)), rng.normal(PEAK.mean(), PEAK.std(), nsignal)]
    return make_data(np.concatenate(energy), np.append(background, signal), exposure, efficiency)


def load(events_file, detectors_file):
    events = bat.io.read_table(events_file, ["dataset", "E"])
    detectors = bat.io.read_table(detectors_file, ["dataset", "exposure", "efficiency"])
    exposure, efficiency = detectors["exposure"], detectors["efficiency"]
    matches = events["dataset"][:, None] == detectors["dataset"]
    problems = {
        "each event's dataset must be listed once among the detectors": matches.sum(axis=1) != 1,
        "energies must not be negative": events["E"] < 0,
        "exposures must be positive": exposure <= 0,
        "efficiencies must lie between 0 and 1": (efficiency < 0) | (efficiency > 1),
    }
    for rule, broken in problems.items():
        if broken.any():
            raise bat.FileFormatError(f"{rule}, but see data row {np.argmax(broken) + 1}.")
    return make_data(events["E"], matches.argmax(axis=1), exposure, efficiency)


# The analysis

Fit = namedtuple("Fit", ["run", "evidence", "ahmi"])


def analyse(data, seed, *, signal):
    """The samples of one model, its evidence, and that from the samples alone, by AHMI."""
    prior = make_prior(len(data["exposure"]), signal=signal)
    posterior = bat.PosteriorDensity(log_likelihood, prior, data=data)
    run = bat.bat_sample(posterior, seed=seed, progress=False)
    evidence = bat.bat_integrate(run, seed=seed, progress=False)
    ahmi = bat.bat_integrate(run, bat.AHMIntegration(), seed=seed, progress=False)
    return Fit(run, evidence.result, ahmi.result)


def draw(run, data, folder):
    """The paper's figures 7 to 10."""
    edges = np.linspace(0, max(200, data["E"].max()), 41)

    ax = plt.figure(layout="constrained").subplots()
    ax.hist(data["E"], edges, edgecolor="white")
    ax.set(xlabel="$E$ (keV)", ylabel="counts per bin")
    ax.figure.savefig(folder / "fig07_data.png")

    for file, names in {"fig08_signal": ["S", "lam"], "fig09_rates": ["m_B", "sigma_B"]}.items():
        axes = bat.plot.corner(run, names, prior=True, mean=True, labels=LABELS)
        axes[0, 0].figure.savefig(folder / f"{file}.png")

    def all_detectors(p, energy):
        background, signal = expected_counts(p, data)
        return spectrum(p, energy, background.sum(), signal.sum())

    ax = bat.plot.fit(run, all_detectors, data=np.histogram(data["E"], edges))
    ax.set_xlabel("$E$ (keV)")
    ax.figure.savefig(folder / "fig10_fit.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", help="CSV file with the columns dataset and E")
    parser.add_argument("--detectors", help="CSV file with dataset, exposure and efficiency")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/signal_search"))
    args = parser.parse_args()
    if bool(args.events) != bool(args.detectors):
        parser.error("--events and --detectors go together")
    try:
        data = load(args.events, args.detectors) if args.events else simulate(args.seed)
    except (OSError, bat.FileFormatError) as error:
        parser.error(str(error))
    args.output.mkdir(parents=True, exist_ok=True)
    print(f"{len(data['E'])} events in {len(data['exposure'])} detectors. Fitting...", flush=True)

    # Most of the time goes into compiling, which two threads do side by side.
    with ThreadPoolExecutor() as pool:
        background, signal = pool.map(lambda on: analyse(data, args.seed, signal=on), [False, True])

    for name, fit in {"background": background, "signal": signal}.items():
        print(f"\n=== The {name} model ===\n\n{fit.run.result.summary()}\n")
        print(f"Evidence:  {fit.evidence}\nWith AHMI: {fit.ahmi}")
        bat.bat_write(args.output / f"{name}.h5", fit.run, overwrite=True)

    print("\n=== Signal over background ===\n")
    print(f"Bayes factor: {bat.bayes_factor(signal.evidence, background.evidence)}")
    print(f"With AHMI:    {bat.bayes_factor(signal.ahmi, background.ahmi)}")

    draw(signal.run, data, args.output)
    print(f"\nSamples and figures are in {args.output}")


if __name__ == "__main__":
    main()
