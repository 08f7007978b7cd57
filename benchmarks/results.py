"""Times the summary, the corner plot and the HDF5 round trip of 10^6 samples of 10 parameters.

    python benchmarks/results.py [--peer]

Each has to take under 10 s. --peer also times ArviZ's summary of the same draws.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import batjax as bat

TARGET_SECONDS = 10


def chains(count=1_000_000, ndim=10, nchains=4):
    """Correlated in time and among each other, like MCMC output; half of them skewed."""
    rng = np.random.default_rng(1)
    x = lfilter([0.6], [1, -0.8], rng.normal(size=(ndim, count)))
    x = np.linalg.cholesky(0.5 + 0.5 * np.eye(ndim)) @ x
    v = {f"x{i}": np.exp(row / 2) if i % 2 else row for i, row in enumerate(x)}
    info = {"chainid": np.arange(count) * nchains // count}
    return bat.DensitySampleVector(v, -0.5 * (x**2).sum(axis=0), info=info)


def timed(title, task):
    start, cpu = time.perf_counter(), time.process_time()
    task()
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    print(f"{title:28}{seconds:6.1f} s{cpu:8.1f} CPU-s", flush=True)
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer", action="store_true")
    args, samples = parser.parse_args(), chains()
    with tempfile.TemporaryDirectory() as folder:
        picture, file = Path(folder, "corner.png"), Path(folder, "samples.h5")
        tasks = {
            "summary": lambda: str(samples.summary()),
            "corner plot, saved as PNG": lambda: bat.plot.corner(samples)[0, 0].figure.savefig(
                picture
            ),
            "HDF5 round trip": lambda: (bat.bat_write(file, samples), bat.bat_read(file)),
        }
        slow = [title for title, task in tasks.items() if timed(title, task) > TARGET_SECONDS]
    if args.peer:
        import arviz

        data = samples.to_arviz()
        timed(f"summary by ArviZ {arviz.__version__}", lambda: arviz.summary(data))
    if slow:
        sys.exit(f"Over {TARGET_SECONDS} s: {', '.join(slow)}")


if __name__ == "__main__":
    main()
