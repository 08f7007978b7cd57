"""One parameter as a paper quotes it: a median with its errors, or a limit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from batjax.numerics import weighted
from batjax.samples._intervals import Interval, Marginal, check_level, ends_sharply
from batjax.samples._printing import is_plain, percent

Quote = Literal["auto", "interval", "upper", "lower"]


def _last_digit(error: float) -> int:
    """The Particle Data Group's rule: two digits of an error up to 354, and one from 355."""
    leading, exponent = f"{error:.2e}".split("e")
    return int(exponent) - (float(leading) < 3.55)


def _digits(numbers: list[float], last: int) -> tuple[list[str], int]:
    """Numbers down to the digit 10^last, and the power of ten that they share."""
    numbers = [round(x, -last) + 0.0 for x in numbers]
    first = max(last, math.floor(math.log10(max(map(abs, numbers)) or 10.0**last)))
    power = 0 if is_plain(first, last) else first
    return [f"{x / 10.0**power:.{max(0, power - last)}f}" for x in numbers], power


@dataclass(frozen=True)
class Estimate:
    """`value` is the median, a limit or a constant, as `kind` says. Errors are positive.

    Where an interval would say nothing, as for a choice between two values, the kind is
    "probability": `value` is the likeliest one, and `level` its probability.
    """

    kind: Literal["interval", "upper", "lower", "fixed", "probability"]
    value: float
    minus: float
    plus: float
    level: float
    # The power of ten of the last digit that means anything.
    _last: int

    def _parts(self) -> tuple[list[str], int]:
        if self.kind in ("fixed", "probability"):
            mantissa, _, power = f"{self.value:.12g}".partition("e")
            return [mantissa], int(power or 0)
        errors = [self.plus, self.minus] * (self.kind == "interval")
        # A difference of a few percent is as likely to be Monte Carlo noise.
        if errors and max(errors) < 1.06 * min(errors):
            errors = [sum(errors) / 2] * 2
        return _digits([self.value, *errors], self._last)

    def _written(self, symmetric: str, asymmetric: str, times: str) -> str:
        (value, *errors), power = self._parts()
        if errors:
            value = (symmetric if errors[0] == errors[1] else asymmetric).format(value, *errors)
        if power:
            value = times.format(f"({value})" if errors else value, power)
        return {"upper": "< ", "lower": "> "}.get(self.kind, "") + value

    def _note(self) -> str:
        if self.kind == "probability":
            # As many digits as it takes to tell it from 1.
            digits = max(2, -math.floor(math.log10(max(1 - self.level, 1e-15))))
            return f" (P = {self.level:.{digits}f})"
        notes = {"interval": "", "fixed": " (fixed)"}
        return notes.get(self.kind, f" ({percent(self.level)})")

    def __str__(self) -> str:
        return self._written("{} ± {}", "{} +{}/-{}", "{}e{}") + self._note()

    def to_latex(self) -> str:
        """The same for LaTeX, or for Matplotlib."""
        formula = self._written(r"{} \pm {}", "{}^{{+{}}}_{{-{}}}", r"{} \times 10^{{{}}}")
        note = self._note().replace("%", r"\%").replace(" ", r"\ ")
        return f"${formula}" + (rf"\mathrm{{{note}}}$" if note else "$")


def _is_limited(
    quantile: Callable[[Any], Any], size: float, level: float, smallest: float, ceiling: float
) -> bool:
    """Whether the density is high at the lower end, and falls away at the upper one.

    `ceiling` is the prior's upper bound, or NaN.
    """
    edge, tail = min(max(0.05, 40 / size), 0.15), min(max(0.01, 10 / size), 0.05)
    least, near, far, inner, high, most = quantile(
        np.array([0, edge, 5 * edge, level, 1 - tail, 1])
    )
    sharp = ends_sharply(quantile, size) or near - least < 0.45 * (far - near)
    # On a plateau any interval is the smallest, so the one from the bound need only tie with it.
    ties = inner - least <= smallest * (1 + min(4.5 / size**0.5, 0.25))
    fall = (most - high) * edge / (tail * max(near - least, 1e-300))
    falls = fall > 2 if np.isnan(ceiling) else fall > 3 or ceiling - most > 0.1 * (most - least)
    return bool(sharp and ties and falls)


def _limit_side(marginal: Marginal, level: float, bounds: Interval | None) -> Quote:
    """A limit, if the smallest interval rests on a bound and the other side falls away."""
    parts, size = marginal.smallest(level), marginal.size
    floor, ceiling = bounds or (np.nan, np.nan)
    # Of several pieces, the one next to the bound counts.
    first, last = ((marginal.histogram(np.array(x))[0], x[1] - x[0]) for x in (parts[0], parts[-1]))
    if _is_limited(marginal.quantile, size, *first, ceiling):
        return "upper"
    if _is_limited(lambda p: -marginal.quantile(1 - p), size, *last, -floor):
        return "lower"
    return "interval"


def estimate_of(
    marginal: Marginal, quote: Quote, level: float, limit_level: float, bounds: Interval | None
) -> Estimate:
    """`bounds` is the range of the prior, if that is known."""
    x, half = marginal.values, check_level(level) / 2
    if len(x) == 1:
        return Estimate("fixed", float(x[0]), 0.0, 0.0, 1.0, 0)
    shares = [0.5 - half, 0.5, 0.5 + half, 1 - check_level(limit_level), limit_level]
    low, median, high, lowest, highest = weighted.quantile(x, shares, marginal.mass).tolist()
    minus, plus = median - low, high - median
    if quote in ("auto", "interval") and (len(x) == 2 or low == high):
        likeliest = np.argmax(marginal.mass)
        share = float(marginal.mass[likeliest])
        return Estimate("probability", float(x[likeliest]), minus, plus, share, 0)
    if quote == "auto":
        quote = "interval" if marginal.step else _limit_side(marginal, level, bounds)
    last = _last_digit(min((e for e in (minus, plus) if e > 0), default=float(np.ptp(x))))
    if marginal.step and np.all(x == np.round(x)):
        last = max(last, 0)
    if quote == "upper" or quote == "lower":
        limit, bound = (highest, x[0]) if quote == "upper" else (lowest, x[-1])
        # Two digits of its distance from the bound, or from the bulk if that is nearer.
        reach = min(abs(limit - bound), 3 * abs(limit - median)) or float(np.ptp(x))
        last = last if marginal.step else math.floor(math.log10(reach)) - 1
        return Estimate(quote, limit, math.nan, math.nan, limit_level, last)
    return Estimate("interval", median, minus, plus, level, last)
