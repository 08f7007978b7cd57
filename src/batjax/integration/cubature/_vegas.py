"""VEGAS (Lepage, 1978): importance sampling from a product of adaptive histograms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from batjax.execution import Context, Run
from batjax.integration import _weights
from batjax.integration.cubature import _grids
from batjax.integration.cubature._cube import CubeIntegration
from batjax.numerics import Stream, weighted
from batjax.samples import Evidence
from batjax.sampling import Integrand

_BATCH = 16_384
_MOST_BINS, _POINTS_PER_BIN = 128, 32
# Adapting ends after this many iterations without a gain, or at this share of the budget.
_PATIENCE, _ADAPTING_SHARE = 2, 0.4
# The first scan of the cube, in batches.
_SCAN = 4
# The logarithm of how much more variance that scan may foretell than the grid's points show.
_GRAVE_NEGLECT = 4.0


@dataclass(frozen=True, kw_only=True)
class VEGASIntegration(CubeIntegration):
    """Importance sampling on the prior's unit cube, for weakly correlated posteriors.

    The grid adapts first, and then stays fixed while fresh points bring the relative error down
    to `rtol`. `maxevals` defaults by the cost of the density. Missing `rtol`, or weights with a
    heavy tail, raise a `ConvergenceError`, or warn if `strict` is false.
    """

    def _run(
        self, integrand: Integrand, budget: int, context: Context
    ) -> tuple[Evidence, dict[str, Any]]:
        ndim, batch = integrand.space.ndim, min(_BATCH, budget // 25)
        edges = _grids.even_grid((ndim,), int(np.clip(batch // _POINTS_PER_BIN, 4, _MOST_BINS)))

        def weigh(stream: Stream, count: int) -> tuple[np.ndarray, np.ndarray]:
            u, bins, log_volume = _grids.draw(edges, stream.uniform((ndim, count)))
            return bins, integrand(u.T) + log_volume

        # A grid forgets a peak that it stops hitting, so the best of a first scan keep a say.
        scan = Run.of(context).stream.at("scan").uniform((_SCAN * batch, ndim))
        scan_logp = integrand(scan)
        kept = np.argsort(-scan_logp, kind="stable")[: batch // 4]
        best, idle, iterations, neglect = 0.0, 0, 0, 0.0
        while idle < _PATIENCE and integrand.evaluations < _ADAPTING_SHARE * budget:
            context.progress("adapting", iterations, note="iterations")
            bins, log_weight = weigh(Run.of(context).stream.at("adapting", iterations), batch)
            scan_bins, log_volume = _grids.locate(edges, scan[kept].T)
            # Squared, these estimate the same second moment as the fresh weights do.
            scanned = scan_logp[kept] + (log_volume - np.log(_SCAN)) / 2
            pooled = np.hstack([bins, scan_bins]), np.append(log_weight, scanned)
            edges, iterations = _grids.refined(edges, *pooled), iterations + 1
            if log_weight.max() > -np.inf:
                size = weighted.kish_size(np.exp(log_weight - log_weight.max()))
                neglect = float(
                    np.logaddexp.reduce(2 * scanned) - np.logaddexp.reduce(2 * log_weight)
                )
                idle = idle + 1 if batch / 200 < size < 1.1 * best and neglect < 1 else 0
                best = max(best, size)
        estimate = _weights.average_until(
            lambda turn, count: weigh(Run.of(context).stream.at("weighting", turn), count)[1],
            self.rtol,
            budget - integrand.evaluations,
            batch,
            context,
        )
        if not estimate.is_sound:
            message = _weights.heavy_tail_message(self, estimate, "the default of bat_integrate")
            context.report(message, fatal=self.strict)
        elif neglect > _GRAVE_NEGLECT:
            context.report(
                "VEGASIntegration has seen a peak that its grid rarely reaches, so its error is "
                "too small. Use SuaveIntegration() or NestedSampling().",
                fatal=self.strict,
            )
        return estimate.evidence, {"iterations": iterations, "pareto_k": estimate.pareto_k}
