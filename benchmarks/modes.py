"""The time to samples and an evidence where there are several modes, beside nautilus.

    GROUP=peers ./run python -m benchmarks.modes [--problems NAME ...] [--engines batjax nautilus]

Each run is a fresh process on default settings, and the whole process is timed. The planets need
the data that BATJAX_REFERENCE_DATA points to. It exits with 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import time

import numpy as np

import batjax as bat
from reference_problems import astronomy, landscapes

PLANETS = {"one planet": (1, 1), "one planet, set 4": (4, 1), "two planets": (1, 2)}
# The seconds that each may take, and the error of its log Z.
TARGETS = dict.fromkeys(landscapes.EXACT, (10, 0.02)) | dict.fromkeys(landscapes.LARGE, (40, 0.02))
TARGETS |= dict.fromkeys(PLANETS, (20, 0.02)) | {"two planets": (60, 0.05), "merger": (90, 0.1)}
# With the half width of each one's box.
BESIDE_NAUTILUS, FACTOR = {"two hills": 10, "spike 5": 8, "LogGamma 10": 5, "bananas": 30}, 20


def problem(name, seed):
    """The posterior, and its log Z with the error of that."""
    if name in PLANETS:
        return astronomy.planets(*PLANETS[name]), *astronomy.PLANET_EVIDENCES[PLANETS[name]]
    if name == "merger":
        return astronomy.merger(seed), np.nan, np.nan
    found = (landscapes.EXACT | landscapes.LARGE)[name](seed)
    return found.posterior, found.log_z, 0.0


def run_batjax(posterior, name, seed):
    algorithm = bat.MCMCSampling(target_ess=1000) if name == "merger" else None
    run = bat.bat_sample(posterior, algorithm, seed=seed, progress=False)
    return run.info["evidence"].log_value, run.info["evidence"].log_error, run.info["evaluations"]


def run_nautilus(posterior, name, seed):
    """It gets the same compiled likelihood, for whole batches of points."""
    import jax
    from nautilus import Sampler

    half = BESIDE_NAUTILUS[name]
    ndim, likelihood = posterior.varshape["x"][0], posterior.log_likelihood
    rows = jax.jit(jax.vmap(lambda x: likelihood({"x": x}, posterior.data)))
    sampler = Sampler(
        lambda u: half * (2 * u - 1),
        lambda x: np.asarray(rows(x)),
        ndim,
        vectorized=True,
        seed=seed,
    )
    sampler.run()
    return sampler.log_z, sampler.n_eff**-0.5, sampler.n_like


ENGINES = {"batjax": run_batjax, "nautilus": run_nautilus}


def measure(engine, name, seed):
    command = [sys.executable, "-m", "benchmarks.modes", "--child", "--seed", str(seed)]
    start = time.perf_counter()
    output = subprocess.check_output([*command, "--engines", engine, "--problems", name])
    return time.perf_counter() - start, *json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=list(ENGINES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        posterior, exact, its_error = problem(name := options.problems[0], options.seed)
        value, error, evaluations = ENGINES[options.engines[0]](posterior, name, options.seed)
        pull = (value - exact) / np.hypot(error, its_error)
        print(json.dumps([float(x) for x in (evaluations, value, error, pull)]))
        return 0
    missed = False
    print(
        f"{'problem':20}{'engine':10}{'seconds':>8}{'calls':>10}"
        f"{'log Z':>10}{'error':>8}{'pull':>7}"
    )
    for name in options.problems:
        ours, (most_seconds, largest_error) = np.nan, TARGETS[name]
        for engine in (
            options.engines if name in BESIDE_NAUTILUS else {"batjax"} & {*options.engines}
        ):
            seconds, calls, value, error, pull = measure(engine, name, options.seed)
            if engine == "batjax":
                ours, misses = (
                    seconds,
                    seconds > most_seconds or error > largest_error or abs(pull) > 4,
                )
            else:
                misses = seconds < FACTOR * ours
            missed |= misses
            row = f"{seconds:8.1f}{calls:10.0f}{value:10.3f}{error:8.3f}{pull:7.1f}"
            print(f"{name:20}{engine:10}{row}{'  MISSED' * bool(misses)}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
