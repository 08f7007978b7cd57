"""Where a negative yield takes the density of events below zero.

The likelihood sees the density only at the events. Between them, a negative part raises it for
free, since that lowers the expected total.
"""

from typing import Any

import jax
import numpy as np

from batjax.distributions import Distribution
from batjax.likelihoods._base import held
from batjax.numerics import Stream
from batjax.numerics import dispatch as xp
from batjax.numerics.special import normal_score
from batjax.staging import Doubt, Readings, check_at_result

Pairs = list[tuple[Any, Distribution]]

_PLACES = 129
# In events. The far tail of a peak may reach beyond the range of the background.
_NEGLIGIBLE = 1e-3
_MOST_EXAMINED = 16


def _places(d: Distribution) -> Any:
    """Values of equal probability, with an axis for the events after theirs."""
    if d.event_shape:
        z = Stream.from_seed(0).normal((4 * _PLACES, *d.normal_shape))
    else:
        even = (np.arange(_PLACES) + 0.5) / _PLACES
        z = xp.leading(normal_score(np.log(even), np.log1p(-even)), len(d.normal_shape))
        z = np.broadcast_to(z, (_PLACES, *d.normal_shape))
    return d.from_normal(z).reshape(len(z), -1, *d.event_shape)


def _deficit(pairs: Pairs) -> Any:
    """The number of events below zero. Each negative component accounts for its own share."""
    total = 0.0
    for count, d in pairs:
        if xp.in_jax(count) or count < 0:
            x = _places(d)
            rates = [n * other.pdf(x) for n, other in pairs]
            taken = sum(xp.maximum(-rate, 0.0) for rate in rates)
            share = xp.maximum(-sum(rates), 0.0) / xp.where(taken > 0, taken, 1.0)
            total = total + xp.where(count < 0, -count * xp.mean(share), 0.0)
    return total


def is_negative(pairs: Pairs) -> Any:
    return _deficit(jax.tree.map(held, pairs)) > _NEGLIGIBLE


def _judge(seen: Readings) -> Doubt | None:
    rows = seen.suspects[:: -(-len(seen.suspects) // _MOST_EXAMINED)]
    deficits = np.array([_deficit(seen.details(row)) for row in rows])
    share = np.mean(deficits > _NEGLIGIBLE) * len(seen.suspects) / seen.count
    if not seen.is_notable(share):
        return None
    return Doubt(
        f"The density of events is negative between the events {seen.where(share)}, by up to "
        f"{np.nanmax(deficits):.3g} events, and the likelihood gains from that. Forbid it with "
        "ExtendedUnbinned(..., nonnegative=True), or keep the yields from 0 up by their prior."
    )


def check_density(pairs: Pairs) -> None:
    if xp.is_traced(pairs):
        check_at_result(_judge, xp.any(xp.stack_broadcast([n < 0 for n, _ in pairs])), pairs)
