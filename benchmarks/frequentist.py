"""Toys and fits beside iminuit, pyhf and RooFit, each in a fresh process.

    GROUP=peers ./run python -m benchmarks.frequentist [spectrum sleptons z_peak million]

batjax's times include tracing and compiling. A peer's toys are timed on a few hundred and scaled,
with its set-up left out. RooFit and RooStats are measured if ROOT_PYTHON names a Python that can
import ROOT, such as that of conda-forge's root_base. The workspace and the Z peak need the data
that BATJAX_REFERENCE_DATA points to. It exits with 1 if a target is missed.
"""

import json
import os
import resource
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np

import batjax as bat
from batjax import frequentist
from reference_problems import peaks, searches, shapes, toys
from reference_problems.data import reference_path

QUIET = {"seed": 1, "progress": False}
# Code that an earlier run has compiled would hide the time of compiling.
jax.config.update("jax_enable_compilation_cache", False)
COUNTS = searches.spectrum_counts(1)


def timed(function, *args, **options):
    start, cpu = time.perf_counter(), time.process_time()
    value = function(*args, **options)
    return time.perf_counter() - start, time.process_time() - cpu, value


def in_root(part, **given):
    """What frequentist_root.py finds; None without ROOT."""
    if not (python := os.environ.get("ROOT_PYTHON")):
        print("  ROOT: not measured, since ROOT_PYTHON is not set")
        return None
    # ROOT's interpreter looks for its compiler beside that Python.
    path = f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [python, str(Path(__file__).with_name("frequentist_root.py")), part],
        input=json.dumps(given),
        env=os.environ | {"PATH": path, "PYTHONPATH": ""},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr[-2000:])
    return json.loads(done.stdout.splitlines()[-1])


def beside(name, ours, seconds, factor, note):
    print(
        f"  {name}: {seconds:.2f} s, {seconds / ours:.1f} times as long (target {factor}); {note}"
    )
    return seconds >= factor * ours


def spectrum_toys(count):
    posterior, options = (
        searches.spectrum(COUNTS),
        {"simulate": searches.spectrum_simulate, **QUIET},
    )
    return timed(frequentist.significance, posterior, {"signal": 0}, toys=count, **options)


def minuit_toys(truth, count):
    from iminuit import Minuit

    rng, found = np.random.default_rng(1), []
    errors = np.array(list(searches.SPECTRUM_ERRORS.values()))

    def loss(counts, measured, x):
        expected, pulls = toys.spectrum_expected(np, *x), (x[1:3] - measured) / errors
        return expected.sum() - counts @ np.log(expected) + 0.5 * pulls @ pulls

    for _ in range(count):
        toy = rng.poisson(toys.spectrum_expected(np, *truth)), rng.normal(truth[1:3], errors)
        fit = Minuit(partial(loss, *toy), truth, name=list(toys.SPECTRUM_RANGES))
        fit.errordef, fit.strategy, fit.limits = 0.5, 0, list(toys.SPECTRUM_RANGES.values())
        fit.errors, fit.fixed[0] = [20, *errors, 50, 0.1], True
        held = fit.migrad().fval
        fit.fixed[0], fit.values[0] = False, 1.0
        found.append(max(2 * (held - fit.migrad().fval), 0.0))
    return np.array(found)


def spectrum(count=200_000, few=2000):
    ours, cpu, run = spectrum_toys(count)
    print(f"{count:,} toys of the spectrum: {ours:.2f} s ({cpu:.1f} s of CPU); {run.result}")
    truth = np.array(list(run.info["null_fit"].values()))
    seconds, _, found = timed(minuit_toys, truth, few)
    p = np.mean(found >= run.result.statistic)
    met = beside("iminuit", ours, seconds * count / few, 25, f"p = {p:.3f} from {few} toys")
    given = {"truth": toys.SPECTRUM_TRUTH, "ranges": toys.SPECTRUM_RANGES, "toys": few // 4}
    if root := in_root(
        "spectrum", counts=COUNTS.tolist(), errors=searches.SPECTRUM_ERRORS, **given
    ):
        note = f"p = {root['p']:.3f} from {few // 4} toys"
        met &= beside("RooStats", ours, root["seconds"] * count / (few // 4), 1, note)
    return met


def pyhf_toys(spec, mu, count):
    import pyhf

    model = pyhf.Workspace(spec).model()
    calculator = pyhf.infer.calculators.ToyCalculator(
        pyhf.Workspace(spec).data(model), model, ntoys=count, track_progress=False
    )
    # pyhf compares exactly, so the noise of its fits would split the toys that tie with the data.
    observed = calculator.teststatistic(mu) - 1e-3
    return calculator.pvalues(observed, *calculator.distributions(mu))[2]


def sleptons(count=10_000, few=150, mu=3.0):
    spec = json.loads(reference_path("workspaces", "sleptons.json").read_text())
    workspace = bat.histfactory.read_workspace(spec)
    posterior = workspace.posterior()
    ours, cpu, run = timed(frequentist.cls, posterior, workspace.poi, mu, toys=count, **QUIET)
    print(
        f"CLs of the sleptons, {count:,} toys of each kind: {ours:.2f} s ({cpu:.1f} s of CPU); "
        f"{run.result.observed:.4f} ± {run.info['errors'].observed:.4f}"
    )
    # The file has 1e-8 for no event. Left so, a peer's toys without events would not tie with it.
    for channel in spec["observations"]:
        channel["data"] = np.round(channel["data"]).tolist()
    seconds, _, value = timed(pyhf_toys, spec, mu, few)
    met = beside("pyhf", ours, seconds * count / few, 30, f"{value:.3f} from {few} toys")
    if root := in_root("workspace", spec=spec, mu=mu, toys=5 * few):
        note = f"{root['cls']:.3f} from {5 * few} toys"
        met &= beside("RooStats", ours, root["seconds"] * count / (5 * few), 1, note)
    return met


def z_peak():
    posterior, search = peaks.z_peak("crystal_ball"), bat.Newton(intervals=True)
    first, _, run = timed(bat.bat_findmode, posterior, search, **QUIET)
    again = min(timed(bat.bat_findmode, posterior, search, **QUIET)[0] for _ in range(3))
    print(
        f"Z peak with MINOS errors: {first:.2f} s, again {again:.2f} s; m = {run.result['m']:.4f}"
    )
    given = {"ranges": peaks.z_ranges("crystal_ball"), "window": shapes.Z_WINDOW}
    if not (root := in_root("z_peak", masses=shapes.z_peak_data()["mass"].tolist(), **given)):
        return True
    met = beside("RooFit, first fit", first, root["first"], 1, f"m = {root['m']:.4f}")
    return beside("RooFit, again", again, root["again"], 1, "the best of three") and met


def cost(count):
    seconds, _, run = spectrum_toys(count)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(json.dumps([seconds, peak / 1e9, run.info["refitted"], str(run.result)]))


def million():
    code = "from benchmarks.frequentist import cost; cost({})"
    small, large = (
        json.loads(subprocess.check_output([sys.executable, "-c", code.format(count)]))
        for count in (100_000, 1_000_000)
    )
    print(
        f"A million toys: {large[0]:.1f} s, {large[0] / small[0]:.1f} times as long as 100,000 "
        f"(target 11), in {large[1]:.2f} GB (target 1.5); {large[2]} refitted; {large[3]}"
    )
    return large[0] <= 11 * small[0] and large[1] < 1.5


PARTS = {part.__name__: part for part in (spectrum, sleptons, z_peak, million)}

if __name__ == "__main__":
    names = sys.argv[1:] or list(PARTS)
    if unknown := set(names) - PARTS.keys():
        sys.exit(f"There is no part {sorted(unknown)}; choose from {list(PARTS)}.")
    if len(names) == 1:
        sys.exit(not PARTS[names[0]]())
    command = [sys.executable, "-m", "benchmarks.frequentist"]
    sys.exit(max(subprocess.run([*command, name]).returncode for name in names))
