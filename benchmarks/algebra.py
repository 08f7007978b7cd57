"""Time batjax.algebra beside PaCAL on two examples of the PaCAL paper.

    python benchmarks/algebra.py --pacal-python /path/to/python3.8

Each measurement is a fresh process, so any compilation counts; the import does not. The work is
to build the variable and get its mean, median and integral error. PaCAL 1.6.1 needs Python 3.8 and
NumPy 1.19. Both run on one core. The exit status is 1 if batjax is under 10 times faster.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys

TARGET = 10
EXACT_MEANS = {"four chi-squares": 200.0, "Hill's estimator": 1.84}

BATJAX = {
    "imports": "from batjax import distributions as dist; from batjax.algebra import *",
    "four chi-squares": "sum(rv(dist.Chisq(df)) for df in (1, 17, 82, 100))",
    "Hill's estimator": "1 + 21 / iid_sum(log(rv(dist.Pareto(0.8, 1)).given(lower=1)), 21)",
}
PACAL = {
    "imports": (
        "from pacal import *; from pacal.stats.iid_ops import iid_sum; "
        "import pacal; pacal.params.general.parallel = False"
    ),
    "four chi-squares": (
        "ChiSquareDistr(1) + ChiSquareDistr(17) + ChiSquareDistr(82) + ChiSquareDistr(100)"
    ),
    "Hill's estimator": "1 + 21 / iid_sum(log(ParetoDistr(0.8) | Gt(1)), 21)",
}

SCRIPT = """
{imports}
import json, time
start = time.perf_counter()
x = {expression}
values = [float(x.mean()), float(x.median()), float(x.int_error())]
print(json.dumps([time.perf_counter() - start] + values))
"""


def measure(python, engine, problem, repeats):
    """The median time, then the mean, median and integral error."""
    script = SCRIPT.format(imports=engine["imports"], expression=engine[problem])
    environment = os.environ | {"MPLBACKEND": "Agg", "OPENBLAS_NUM_THREADS": "1"}
    runs = []
    for _ in range(repeats):
        done = subprocess.run(
            [python, "-c", script], env=environment, stdout=subprocess.PIPE, text=True, check=True
        )
        runs.append(json.loads(done.stdout.splitlines()[-1]))
    return statistics.median(run[0] for run in runs), *runs[0][1:]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pacal-python", help="an interpreter that can import pacal")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    engines = [("batjax", sys.executable, BATJAX)]
    if options.pacal_python:
        engines.append(("PaCAL", options.pacal_python, PACAL))
    missed = False
    for problem, exact in EXACT_MEANS.items():
        print(problem)
        times = []
        for name, python, engine in engines:
            seconds, mean, median, error = measure(python, engine, problem, options.repeats)
            times.append(seconds)
            print(
                f"  {name:<7}{seconds:7.3f} s   relative error of the mean "
                f"{abs(mean / exact - 1):.1e}   median {median!r}   integral error {abs(error):.1e}"
            )
        if len(times) == 2:
            print(f"  batjax is {times[1] / times[0]:.1f} times faster; the target is {TARGET}")
            missed |= times[1] < TARGET * times[0]
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
