"""The paper's densities in two dimensions (its table 2 and figures 1 to 3)."""

import numpy as np
from matplotlib import pyplot

import batjax as bat
from numerical_suite import paper

STEPS = {"MH": 500_000, "HMC": 50_000}


def _pair(values):
    return "none" if values is None else f"{values[0]:.3f}, {values[1]:.3f}"


def run(report, quick):
    report.table(
        "density", "by", "mean", "variance", "mode", "KS p-values", "AHMI", "pulls' sd", "verdict"
    )
    figure, axes = pyplot.subplots(2, 3, figsize=(12, 6), layout="constrained")
    corners = {}
    for column, kind in enumerate(paper.PROBLEMS):
        problem = kind(2)
        exact = map(_pair, (problem.mean, problem.variance, problem.mode))
        report.row(problem.name, "exact", *exact, "", "1", "1", "")
        for row, (name, kernel) in enumerate(paper.KERNELS.items()):
            if quick and (row + column) % 2:
                axes[row, column].remove()
                continue
            samples, _ = paper.sample(problem, kernel, STEPS[name] // (5 if quick else 1))
            pulls = _judge(report, problem, name, samples)
            bat.plot.pulls(pulls, ax=axes[row, column]).set_title(f"{problem.name}, {name}")
            corners[problem.name] = samples
    report.figure(figure, "pulls", "Pulls of the counts in cells of equal probability.")
    for name, reach in () if quick else (("Cauchy", (40, 40)), ("funnel", (4, 12))):
        samples = corners[name]
        axes = bat.plot.corner(samples[np.all(np.abs(samples.v) < reach, axis=1)], mode=True)
        report.figure(axes[0, 0].figure, name, f"The centre of the {name} density, by HMC.")


def _judge(report, problem, name, samples):
    mode = bat.bat_findmode(samples, bat.MaxDensitySampleSearch()).result
    comparison = bat.bat_compare(samples, problem.draw()).result
    moments = paper.moment_pulls(problem, samples)
    evidence, pulls = paper.integral(samples), paper.cell_pulls(problem, samples)
    # The Cauchy density has a mode in each quadrant.
    mode_error = np.abs(np.abs(mode) - np.abs(problem.mode)).max() / np.abs(problem.mode).max()
    requirements = {
        "moments": moments is None or np.abs(moments).max() <= paper.LARGEST_PULL,
        "mode within 4%": mode_error <= 0.04,
        "KS test": comparison.p_value > paper.SIGNIFICANCE,
        "AHMI": paper.is_unity(evidence),
        "pulls": paper.are_standard(pulls),
    }
    verdicts = [report.require(x, f"{problem.name}, {name}: {k}") for k, x in requirements.items()]
    found = (None, None) if moments is None else (samples.mean(), samples.var())
    report.row(
        problem.name,
        name,
        *map(_pair, (*found, mode, [test.p_value for test in comparison.values()])),
        paper.show(evidence),
        f"{pulls.std():.2f}",
        min(verdicts),
    )
    return pulls
