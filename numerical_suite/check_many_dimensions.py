"""The paper's densities in up to 20 dimensions, and the funnel in up to 35 (figures 4 to 6)."""

import numpy as np
from matplotlib import pyplot

import batjax as bat
from numerical_suite import paper

DIMENSIONS = {"normal": (4, 10, 20), "Cauchy": (4, 10, 20), "funnel": (4, 16, 20, 35)}
# With fewer effective samples, passing a KS test says little.
FEWEST_EFFECTIVE = 200


def _settings(name, problem):
    """A random walk slows down with the dimension."""
    if name == "HMC":
        return {"nsteps": 15_000}
    # It can also spend most of a run in a Cauchy's tail, which only many chains average out.
    factor = 8 if problem.mean is None else 1
    return {"nsteps": 20_000 * problem.ndim, "thin": factor * problem.ndim, "nchains": 4 * factor}


def run(report, quick):
    report.table(
        "density", "dim", "by", "least ESS", "KS p-value", "worst moment pull", "mode off by",
        "AHMI", "warnings", "verdict",
    )  # fmt: skip
    figure, axes = pyplot.subplots(2, 3, figsize=(12, 6), layout="constrained", sharex="col")
    for column, kind in enumerate(paper.PROBLEMS):
        top, bottom = axes[:, column]
        top.set(title=kind.name, ylabel="AHMI integral")
        top.axhline(1, color="grey")
        bottom.set(xlabel="dimensions", ylabel="KS p-value of each marginal", ylim=(0, 1))
        for ndim in (4,) * (kind is paper.Funnel) if quick else DIMENSIONS[kind.name]:
            for turn, name in enumerate(["MH"] if quick else paper.KERNELS):
                p_values, evidence = _judge(report, kind(ndim), name)
                x, style = ndim + 0.4 * turn - 0.2, {"color": f"C{turn}", "marker": "."}
                bottom.scatter([x] * ndim, p_values, **style)
                if evidence:
                    top.errorbar(x, evidence.value, evidence.error, **style)
    report.figure(figure, "dimensions", "Integrals and p-values; MH is blue and HMC orange.")


def _judge(report, problem, name):
    samples, doubts = paper.sample(problem, paper.KERNELS[name], **_settings(name, problem))
    comparison = bat.bat_compare(samples, problem.draw(100_000)).result
    least = min(test.ess for test in comparison.values())
    moments = paper.moment_pulls(problem, samples)
    worst = None if moments is None else np.abs(moments).max()
    # In many dimensions no sample lies near the mode, so a search starts from the best.
    start = bat.Result(samples, density=problem.density)
    mode = bat.bat_findmode(start, bat.LBFGS(), seed=1, progress=False).result
    mode_error = np.abs(np.abs(mode) - np.abs(problem.mode)).max() / np.abs(problem.mode).max()
    evidence = paper.integral(samples) if problem.ndim <= 20 else None
    excused = evidence is None and problem.ndim > problem.ahmi_reach
    requirements = {
        "KS test": comparison.p_value > paper.SIGNIFICANCE and least >= FEWEST_EFFECTIVE,
        "moments": worst is None or worst <= paper.LARGEST_PULL + 0.5,
        "mode within 4%": mode_error <= 0.04,
        "AHMI": excused or paper.is_unity(evidence),
    }
    where = f"{problem.name}, {problem.ndim} dimensions, {name}"
    verdict = min(report.require(met, f"{where}: {what}") for what, met in requirements.items())
    report.row(
        problem.name,
        problem.ndim,
        name,
        f"{least:.0f}",
        f"{comparison.p_value:.3f}",
        "none" if worst is None else f"{worst:.1f}",
        f"{mode_error:.1%}",
        paper.show(evidence) if problem.ndim <= 20 else "",
        len(doubts),
        verdict,
    )
    return [test.p_value for test in comparison.values()], evidence
