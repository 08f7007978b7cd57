"""HistFactory workspaces beside pyhf, and the cost of a gradient as channels are added.

    GROUP=peers ./run python -m benchmarks.histfactory [gradient] [cls] [fit] [posterior]

Each job runs in a fresh process, and the whole process is timed: import, compilation and all. A job
that passes --timeout is stopped, and that time counts for it. All parts but `gradient` need the
data that BATJAX_REFERENCE_DATA points to. It exits with 1 if a target is missed.
"""

import argparse
import json
import logging
import resource
import subprocess
import sys
import time

import numpy as np

from reference_problems.data import reference_path
from reference_problems.workspaces import random_workspace

ESS = 2000
CHANNELS = (10, 100, 1000)
# pyhf's value of -2 log L at the best fit of ttbar.json is 294.9461, with this signal strength.
BEST, ERROR = 0.99421, 0.0425


def document(name):
    """A published workspace, or that many channels of 10 bins, 4 samples and 20 systematics."""
    if name.isdigit():
        return random_workspace(1, (10,) * int(name), shared=20, awkward=False)
    return json.loads(reference_path("workspaces", f"{name}.json").read_text())


def ours(name):
    from batjax.histfactory import read_workspace

    return read_workspace(document(name))


def theirs(name, backend="jax", optimizer="scipy"):
    import pyhf

    # A failed fit would log its whole covariance.
    logging.disable(logging.ERROR)
    pyhf.set_backend(backend, optimizer)
    workspace = pyhf.Workspace(document(name))
    model = workspace.model()
    return pyhf, model, workspace.data(model)


def gradient(name):
    """Of the posterior in the coordinates that the algorithms use."""
    import jax

    import batjax as bat
    from batjax.densities import Space

    spec, marks = document(name), [time.perf_counter()]
    space = Space(bat.histfactory.read_workspace(spec).posterior(), bat.PriorToGaussian())
    marks.append(time.perf_counter())
    staged, z = space.value_and_gradient, 0.1 * np.random.default_rng(0).normal(size=space.ndim)
    marks.append(time.perf_counter())

    def repeated(staged, z, count):
        function = staged.bind()
        return jax.lax.fori_loop(0, count, lambda _, z: z + 1e-15 * function(z)[1], z)

    program = jax.jit(repeated).lower(staged, z, 1).compile()
    marks.append(time.perf_counter())
    count, times = 10 + 200_000 // space.ndim, []
    for _ in range(5):
        start = time.perf_counter()
        program(staged, z, count).block_until_ready()
        times.append((time.perf_counter() - start) / count)
    memory = program.memory_analysis()
    return dict(zip(("read_s", "trace_s", "compile_s"), np.diff(marks), strict=True)) | {
        "parameters": space.ndim,
        "gradient_us": 1e6 * min(times),
        "gradient_mb": (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 1e6,
    }


def cls_batjax(name):
    limit = ours(name).cls_limit()
    return {"observed": limit.observed, "median": limit.expected[2]}


def cls_pyhf(name):
    # pyhf's search for a limit fails on its JAX backend.
    pyhf, model, data = theirs(name, "numpy")
    bounds = model.config.suggested_bounds()
    bounds[model.config.poi_index] = (0, 40)
    scan = pyhf.infer.intervals.upper_limits.toms748_scan
    observed, expected = scan(data, model, 0.5, 20, par_bounds=bounds)
    return {"observed": observed, "median": expected[2]}


def fit_batjax(name):
    import batjax as bat

    workspace = ours(name)
    fit = bat.bat_findmode(workspace.posterior(), seed=1, progress=False)
    return {"poi": fit.result[workspace.poi], "error": fit.info["std"][workspace.poi]}


def fit_pyhf(name, optimizer):
    pyhf, model, data = theirs(name, "jax", optimizer)
    errors = {"return_uncertainties": True} if optimizer == "minuit" else {}
    try:
        best = np.ravel(pyhf.infer.mle.fit(data, model, **errors)[model.config.poi_index])
    except pyhf.exceptions.FailedMinimization:
        # Its time counts all the same.
        return {"failed": 1}
    return dict(zip(("poi", "error"), best, strict=False))


def summary(chains, poi):
    """The least ESS of any parameter or its squared deviation; axes are chain, step, parameter."""
    from numpyro.diagnostics import effective_sample_size

    varying = chains[..., np.ptp(chains, axis=(0, 1)) > 0]
    squares = (varying - varying.mean(axis=(0, 1))) ** 2
    ess = min(effective_sample_size(x).min() for x in (varying, squares))
    return {"ess": ess, "poi": chains[..., poi].mean(), "error": chains[..., poi].std()}


def posterior_batjax(name, seed):
    import batjax as bat

    workspace, sampler = ours(name), bat.MCMCSampling(target_ess=ESS)
    samples = bat.bat_sample(workspace.posterior(), sampler, seed=int(seed), progress=False).result

    def judge():
        rows = np.column_stack(list(samples.v.values()))
        own = [samples.info["chainid"] == chain for chain in np.unique(samples.info["chainid"])]
        chains = [np.repeat(rows[at], samples.weight[at].astype(int), axis=0) for at in own]
        length = min(map(len, chains))
        return summary(np.array([c[:length] for c in chains]), samples.labels.index(workspace.poi))

    return judge


def posterior_numpyro(name):
    import jax
    import numpyro
    from numpyro.infer import MCMC, NUTS, init_to_value

    _, model, data = theirs(name)
    start, free = np.array(model.config.suggested_init()), ~np.array(model.config.suggested_fixed())
    lower, upper = np.array(model.config.suggested_bounds())[free].T

    def program():
        x = numpyro.sample("x", numpyro.distributions.Uniform(lower, upper))
        numpyro.factor("pyhf", model.logpdf(jax.numpy.array(start).at[free].set(x), data)[0])

    kernel = NUTS(program, init_strategy=init_to_value(values={"x": start[free]}))
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=ESS, progress_bar=False)
    mcmc.run(jax.random.key(1))
    chains = np.asarray(mcmc.get_samples(group_by_chain=True)["x"])
    return lambda: summary(chains, int(free[: model.config.poi_index].sum()))


def work(job, *arguments):
    """In the child. A job may return a function, whose time and memory do not count."""
    found = globals()[job](*arguments)
    used = {"ended": time.time(), "peak_mb": resource.getrusage(0).ru_maxrss / 1024}
    found = found() if callable(found) else found
    print(json.dumps({key: float(value) for key, value in (found | used).items()}))


def measure(timeout, *job):
    start, command = time.time(), [sys.executable, "-m", __spec__.name, "--job", *job]
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=timeout)
        found = json.loads(done.stdout.splitlines()[-1])
        found["seconds"] = found.pop("ended") - start
    except subprocess.TimeoutExpired:
        found = {"seconds": timeout, "stopped": 1}
    print(f"{' '.join(job):28}", *(f"{k} {v:.5g} " for k, v in found.items()), flush=True)
    return found


def gradient_targets(run):
    results = [run("gradient", str(count)) for count in CHANNELS]
    for count, few, many in zip(CHANNELS[1:], results, results[1:], strict=False):
        for key in ("gradient_us", "gradient_mb"):
            ratio = many.get(key, np.inf) / few.get(key, np.nan)
            yield (
                f"{key} grows {ratio:.1f}-fold up to {count} channels, about 10 at most",
                ratio < 12,
            )


def cls_targets(run):
    own = run("cls_batjax", "sleptons").get("observed", np.nan)
    peer = run("cls_pyhf", "sleptons").get("observed", np.nan)
    yield "the limit is that of pyhf", abs(own / peer - 1) < 2e-3


def fit_targets(run):
    run("gradient", "ttbar")
    own = run("fit_batjax", "ttbar")
    right = np.allclose([own.get("poi", 0), own.get("error", 0)], [BEST, ERROR], 0, [1e-4, 2e-3])
    yield "the best fit and its error are right", right
    for optimizer, least in (("minuit", 5), ("scipy", 1)):
        ratio = run("fit_pyhf", "ttbar", optimizer)["seconds"] / own["seconds"]
        yield (
            f"{ratio:.2g} times as quick as pyhf with {optimizer}, at least {least}",
            ratio >= least,
        )


def posterior_targets(run):
    three = [run("posterior_batjax", "ttbar", seed) for seed in "123"]
    own, peer = sorted(three, key=lambda x: x["seconds"])[1], run("posterior_numpyro", "ttbar")
    yield (
        f"an ESS of {ESS} within 15 s, in the median",
        own.get("ess", 0) >= ESS and own["seconds"] < 15,
    )
    yield "under 1.5 GB", own.get("peak_mb", np.inf) < 1500
    # A peer that was stopped is credited with one effective sample for each draw that it owed.
    ratio = own.get("ess", 0) / own["seconds"] / (peer.get("ess", ESS) / peer["seconds"])
    yield f"{ratio:.3g} times NumPyro's ESS per second, at least 10", ratio >= 10


def main():
    parts = {
        "gradient": gradient_targets,
        "cls": cls_targets,
        "fit": fit_targets,
        "posterior": posterior_targets,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {list(parts)}; all by default")
    parser.add_argument("--timeout", type=float, default=200.0, help="seconds for each job")
    parser.add_argument("--job", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        return work(*args.job)
    if unknown := set(args.parts) - set(parts):
        parser.error(f"{unknown} is not among {list(parts)}")
    missed = False
    for part in args.parts or parts:
        for words, met in parts[part](lambda *job: measure(args.timeout, *job)):
            print("  met:" if met else "  MISSED:", words)
            missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
