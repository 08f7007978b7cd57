"""VEGAS (Lepage, 1978): importance sampling from a product of adaptive histograms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from batjax.execution import Context
from batjax.integration import _grids, _weights
from batjax.integration._cube import CubeIntegration
from batjax.numerics import _weighted
from batjax.numerics._streams import Stream
from batjax.samples import Evidence
from batjax.sampling._integrand import Integrand

_BATCH = 16_384
_MOST_BINS, _POINTS_PER_BIN = 128, 32
# Adapting ends after this many iterations without a gain, or at this share of the budget.
_PATIENCE, _ADAPTING_SHARE = 2, 0.4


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
        ndim, batch = integrand.space.ndim, min(_BATCH, budget // 20)
        edges = _grids.even_grid((ndim,), int(np.clip(batch // _POINTS_PER_BIN, 4, _MOST_BINS)))

        def weigh(stream: Stream, count: int) -> tuple[np.ndarray, np.ndarray]:
            u, bins, log_volume = _grids.draw(edges, stream.uniform((ndim, count)))
            return bins, integrand(u.T) + log_volume

        best, idle, iterations = 0.0, 0, 0
        while idle < _PATIENCE and integrand.evaluations < _ADAPTING_SHARE * budget:
            context.progress("adapting", iterations, note="iterations")
            bins, log_weight = weigh(context._stream.at("adapting", iterations), batch)
            edges, iterations = _grids.refined(edges, bins, log_weight), iterations + 1
            if log_weight.max() > -np.inf:
                size = _weighted.kish_size(np.exp(log_weight - log_weight.max()))
                idle = idle + 1 if batch / 200 < size < 1.1 * best else 0
                best = max(best, size)
        estimate = _weights.average_until(
            lambda turn, count: weigh(context._stream.at("weighting", turn), count)[1],
            self.rtol,
            budget - integrand.evaluations,
            batch,
            context,
        )
        if not estimate.is_sound:
            context.report(_weights.heavy_tail_message(self, estimate), fatal=self.strict)
        return estimate.evidence, {"iterations": iterations, "pareto_k": estimate.pareto_k}
