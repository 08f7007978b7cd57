"""A lifetime fit whose likelihood is a C function, called through ctypes. Needs a C compiler."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import batjax as bat
from batjax import distributions as dist

SOURCE = """
#include <math.h>

/* Exponential decays on a flat background, within a window of 10 microseconds. */
double log_likelihood(const double *times, int count, double lifetime, double purity) {
    double norm = -lifetime * expm1(-10 / lifetime), sum = 0;
    for (int i = 0; i < count; i++)
        sum += log(purity * exp(-times[i] / lifetime) / norm + (1 - purity) / 10);
    return sum;
}
"""


def build(folder):
    source, library = Path(folder, "decay.c"), Path(folder, "decay.so")
    source.write_text(SOURCE)
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    function = ctypes.CDLL(str(library)).log_likelihood
    function.restype = double = ctypes.c_double
    function.argtypes = [np.ctypeslib.ndpointer(float, flags="C"), ctypes.c_int, double, double]
    return function


rng = np.random.default_rng(1)
times = np.append(rng.exponential(2.197, 400), rng.uniform(0, 10, 100))
times = times[times < 10]

with tempfile.TemporaryDirectory() as folder:
    in_c = build(folder)
    likelihood = bat.ExternalLikelihood(
        lambda p: in_c(times, len(times), p["lifetime"], p["purity"])
    )
    prior = {"lifetime": dist.Uniform(0.5, 5), "purity": dist.Uniform(0, 1)}
    run = bat.bat_sample(bat.PosteriorDensity(likelihood, prior), seed=1)
    print(run.result.summary())
    print(
        "Best fit:",
        {name: round(float(x), 3) for name, x in bat.bat_findmode(run, seed=1).result.items()},
    )
