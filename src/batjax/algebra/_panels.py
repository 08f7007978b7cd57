"""Many adaptive integrals and bracketed roots at once, on the host."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from batjax.algebra._points import EPS, expand_ranges, group_logsum, group_max
from batjax.numerics._quadrature import gauss_legendre

_NODES = 24
_BLOCK = 1024  # panels whose nodes fit the processor's cache together
_NEGLIGIBLE = 41.0

# Takes the indices of panels or brackets, and abscissae whose last axis runs along them.
Batched = Callable[[np.ndarray, np.ndarray], np.ndarray]


@cache
def unit_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes, as a column, and weights on [0, 1].

    NumPy's outer weights are off by 1e-14, which would bias every convolution. Newton's method in
    extended precision makes them correct to rounding.
    """
    x: np.ndarray = 2 * gauss_legendre(count)[0].astype(np.longdouble) - 1
    for _ in range(2):
        before, value = x**0, x
        for n in range(1, count):
            before, value = value, ((2 * n + 1) * x * value - n * before) / (n + 1)
        slope = count * (before - x * value) / (1 - x * x)
        x = x - value / slope
    return ((1 + x) / 2).astype(float)[:, None], (1 / ((1 - x * x) * slope**2)).astype(float)


@cache
def _last_coefficients() -> np.ndarray:
    """Maps node values to their two highest Legendre coefficients, which gauge the error."""
    nodes, weights = unit_rule(_NODES)
    return legendre.legvander(2 * nodes[:, 0] - 1, _NODES - 1).T[-2:] * weights * 2 * _NODES


def _evaluate(f: Batched, panel: np.ndarray, x: np.ndarray) -> np.ndarray:
    step = _BLOCK * _NODES // len(x)
    blocks = [f(panel[k : k + step], x[:, k : k + step]) for k in range(0, len(panel), step)]
    return np.concatenate(blocks, axis=1) if blocks else x


def log_integrals(
    f: Batched,
    length: np.ndarray,
    group: np.ndarray,
    floor: np.ndarray,
    *,
    analytic: bool,
    tolerance: float = EPS / 8,
    levels: int = 14,
) -> np.ndarray:
    """The logarithm of the integral of exp(f) over [0, length], summed over each group's panels.

    A group whose result lies below its `floor` is only estimated. If `f` is `analytic` on closed
    panels, three values suffice to discard a panel or to see that it needs dividing.
    """
    nodes, weights = unit_rule(_NODES)
    count = len(floor)
    panel, start, width = np.arange(len(length)), np.zeros(len(length)), length
    best = np.full(count, -np.inf)
    logs, groups = [np.empty(0)], [np.empty(0, int)]
    for level in range(levels):
        if not len(panel):
            break
        owner, parts = group[panel], np.zeros(len(panel), int)
        ready = np.ones(len(panel), bool)
        if analytic:
            probes = _evaluate(f, panel, start + width * np.array([[0], [0.5], [1]]))
            top, spread = probes.max(0) + np.log(width), np.ptp(probes, axis=0)
            bulge = np.maximum(2 * probes[1] - probes[0] - probes[2], 0)
            estimate = top - np.log1p(spread)
            best = np.fmax(best, group_max(estimate, owner, count))
            matters = top + bulge / 4 + 1 > np.maximum(best[owner] - _NEGLIGIBLE, floor[owner])
            steep = matters & (spread + 2 * bulge > 45 + best[owner] - top) & (level < levels - 2)
            parts[steep] = np.clip(spread[steep] / 25 + 2, 2, 6)
            ready = matters & ~steep
        values = _evaluate(f, panel[ready], start[ready] + width[ready] * nodes)
        peak = np.nan_to_num(values.max(0), neginf=0.0)
        values = np.exp(values - peak)
        mean = weights @ values
        result = peak + np.log(mean * width[ready])
        best = np.fmax(best, group_max(result, owner[ready], count))
        # Gauss's rule is exact to twice the degree, so its error is nearly the tail's square.
        tail = np.abs(_last_coefficients() @ values).sum(0) / mean
        error = result + (1.8 if analytic else 1.6) * np.log(np.minimum(tail, 1))
        allowed = np.maximum(best + np.log(tolerance), floor)[owner[ready]]
        rough = (error > allowed) & (level < levels - 1)
        # Noise, unlike a feature, keeps all panels rough: their number must not explode.
        crowd = np.bincount(owner[ready][rough], minlength=count)[owner[ready]]
        rough &= crowd <= np.where((tail < 1e-3) & (level > 1), 6, 24)
        parts[np.flatnonzero(ready)[rough]] = 2
        logs.append(result[~rough])
        groups.append(owner[ready][~rough])
        parent, position = expand_ranges(np.zeros_like(parts), parts)
        panel, width = panel[parent], width[parent] / parts[parent]
        start = start[parent] + width * position
    total = group_logsum(np.concatenate(logs), np.concatenate(groups), count)
    return np.where(best < floor + 2, best, total)


def find_roots(
    f: Batched, a: np.ndarray, b: np.ndarray, fa: np.ndarray, fb: np.ndarray
) -> np.ndarray:
    """A sign change of `f` in each bracket, by the Anderson-Björck rule with bisection.

    Where the ends agree in sign, the result is the end nearer to a root.
    """
    root = np.where(np.abs(fa) < np.abs(fb), a, b)
    index = np.flatnonzero((np.sign(fa) * np.sign(fb) < 0) & (a != b))
    a, b, fa, fb = a[index], b[index], fa[index], fb[index]
    before = last = np.full(len(index), np.inf)
    for _ in range(200):
        if not len(index):
            break
        step = (a - b) * (fb / (fb - fa))
        middle = np.where(
            np.sign(a) == np.sign(b),
            np.sign(a) * np.sqrt(np.abs(a)) * np.sqrt(np.abs(b)),
            (a + b) / 2,
        )
        # Stepping from the nearer end keeps the precision of a root that is tiny next to the other.
        x = np.where(np.abs(fb) < np.abs(fa), b + step, a + (b - a) * (fa / (fa - fb)))
        nudge = 2 * EPS * np.abs(b)
        x = np.where(np.abs(x - b) < nudge, b + np.sign(a - b) * nudge, x)
        inside = (np.minimum(a, b) < x) & (x < np.maximum(a, b))
        x = np.where(inside & (np.abs(fb) < before / 4), x, middle)
        fx = f(index, x)
        before, last = last, np.abs(fb)
        crossed = (fx < 0) != (fb < 0)
        shrink = 1 - fx / fb
        fa = np.where(crossed, fb, fa * np.where(shrink > 0, shrink, 0.5))
        a = np.where(crossed, b, a)
        root[index] = np.where(crossed & (last < np.abs(fx)), b, x)
        b, fb = x, fx
        going = (fb != 0) & (np.abs(a - b) > 4 * EPS * np.abs(b) + 1e-300)
        index, a, b, fa, fb, before, last = (v[going] for v in (index, a, b, fa, fb, before, last))
    return root
