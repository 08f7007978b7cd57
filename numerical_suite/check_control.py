"""A control: deliberately biased samplers must fail the same tests."""

import numpy as np

import batjax as bat
from numerical_suite import paper


class Tempered(paper.Normal):
    """What a Metropolis step would sample if it scaled its log-ratio by 0.85."""

    def logpdf(self, x):
        return 0.85 * super().logpdf(x)


def run(report, quick):
    problem = paper.Normal(2)
    kernel = paper.KERNELS["MH"]
    hot, _ = paper.sample(Tempered(2), kernel, 200_000)
    sound, _ = paper.sample(problem, kernel, 200_000)
    biased = {
        "wrong acceptance ratio": bat.DensitySampleVector(
            hot.v, hot.logd / 0.85, hot.weight, hot.info
        ),
        "repeat counts dropped": bat.DensitySampleVector(sound.v, sound.logd, None, sound.info),
    }
    report.table("fault", "KS p-value", "worst moment pull", "AHMI", "caught by all three")
    for fault, samples in biased.items():
        p_value = bat.bat_compare(samples, problem.draw()).result.p_value
        worst = np.abs(paper.moment_pulls(problem, samples)).max()
        evidence = paper.integral(samples)
        caught = p_value < paper.SIGNIFICANCE and worst > paper.LARGEST_PULL
        verdict = report.require(caught and not paper.is_unity(evidence), f"{fault} is caught")
        report.row(fault, f"{p_value:.1g}", f"{worst:.0f}", paper.show(evidence), verdict)
