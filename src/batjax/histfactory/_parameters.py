"""The parameters that a workspace's modifiers call for, with pyhf's defaults and order."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from batjax.densities import Layout
from batjax.errors import FileFormatError
from batjax.histfactory._schema import KINDS, PER_BIN, Channel, Measurement, Modifier, Sample

MAX_PARAMETERS = 100_000

_POSITIVE = (1e-10, 10.0)
# What a measurement may set for each kind, beside `fixed`. None has no default there.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "histosys": {"inits": 0.0, "bounds": (-5.0, 5.0), "auxdata": 0.0},
    "normsys": {"inits": 0.0, "bounds": (-5.0, 5.0), "auxdata": 0.0},
    "normfactor": {"inits": 1.0, "bounds": (0.0, 10.0)},
    "shapefactor": {"inits": 1.0, "bounds": (0.0, 10.0)},
    "lumi": {"inits": None, "bounds": None, "auxdata": None, "sigmas": None},
    "staterror": {"inits": 1.0, "bounds": _POSITIVE, "auxdata": 1.0, "sigmas": None},
    "shapesys": {"inits": 1.0, "bounds": _POSITIVE, "auxdata": None, "factors": None},
}


class Elements(NamedTuple):
    """One entry in each array for each number of the parameters."""

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fixed: np.ndarray
    # The constraint: auxdata ~ Normal(value, scale), auxdata ~ Poisson(value * scale), or none.
    normal: np.ndarray
    poisson: np.ndarray
    auxdata: np.ndarray
    scale: np.ndarray

    def take(self, at: Any) -> "Elements":
        return Elements(*(column[at] for column in self))

    @property
    def constrained(self) -> np.ndarray:
        return self.normal | self.poisson

    def measured(self) -> tuple[np.ndarray, np.ndarray]:
        """What each constraint measures, and its error; without one, the start and 0."""
        value = np.where(self.poisson, self.auxdata / self.scale, self.auxdata)
        error = np.where(
            self.poisson, np.sqrt(np.maximum(self.auxdata, 1)) / self.scale, self.scale
        )
        varies = self.constrained & ~self.fixed
        return np.where(varies, value, self.start), np.where(varies, error, 0.0)


class _Use(NamedTuple):
    channel: str
    sample: Sample
    modifier: Modifier


def _check_sharing(first: _Use, other: _Use) -> None:
    kinds = first.modifier.kind, other.modifier.kind
    lengths = len(first.sample.nominal), len(other.sample.nominal)
    if kinds[0] != kinds[1] and set(kinds) != {"histosys", "normsys"}:
        reason = f"a {kinds[1]} cannot share its parameter with a {kinds[0]}"
    elif kinds[0] == "shapesys":
        reason = "a shapesys belongs to one sample of one channel"
    elif kinds[0] == "shapefactor" and lengths[0] != lengths[1]:
        reason = f"one shapefactor cannot have both {lengths[1]} and {lengths[0]} bins"
    else:
        return
    raise FileFormatError(
        f"{other.modifier.where} clashes with {first.modifier.where}: {reason}. Rename one."
    )


def _uses(channels: Sequence[Channel]) -> dict[str, list[_Use]]:
    every = [
        _Use(channel.name, sample, modifier)
        for channel in channels
        for sample in sorted(channel.samples, key=lambda sample: sample.name)
        for modifier in sample.modifiers
    ]
    uses: dict[str, list[_Use]] = {}
    for use in sorted(every, key=lambda use: KINDS.index(use.modifier.kind)):
        if earlier := uses.setdefault(use.modifier.name, []):
            _check_sharing(earlier[0], use)
        earlier.append(use)
    if not uses:
        raise FileFormatError("no sample has a modifier, so there is no parameter to fit.")
    return uses


def _by_channel(uses: Sequence[_Use]) -> dict[str, list[_Use]]:
    groups: dict[str, list[_Use]] = {}
    for use in uses:
        groups.setdefault(use.channel, []).append(use)
    return groups


def _from_uncertainties(uses: Sequence[_Use]) -> dict[str, np.ndarray]:
    """The constraint of a per-bin modifier. A bin with no yield or no uncertainty is fixed."""
    _, sample, modifier = uses[0]
    if modifier.kind == "shapesys":
        known = (sample.nominal > 0) & (modifier.data > 0)
        counts = np.where(known, sample.nominal / np.where(known, modifier.data, 1), 1) ** 2
        return {"auxdata": counts, "factors": counts, "fixed": ~known}
    if modifier.kind != "staterror":
        return {}
    groups = _by_channel(uses).values()
    total = np.concatenate([np.sum([u.sample.nominal for u in g], axis=0) for g in groups])
    variance = np.concatenate([np.sum([u.modifier.data**2 for u in g], axis=0) for g in groups])
    known = (total > 0) & (variance > 0)
    sigmas = np.where(known, np.sqrt(variance) / np.where(known, total, 1), 1)
    return {"sigmas": sigmas, "fixed": ~known}


def _elements(uses: Sequence[_Use], size: int, measurement: Measurement) -> Elements:
    name, kind, _, used_at = uses[0].modifier
    where = f"measurement {measurement.name!r}, parameter {name!r} (of {used_at})"
    given = measurement.settings.get(name, {})
    values = {"fixed": False, **_DEFAULTS[kind], **_from_uncertainties(uses)}
    for key, value in given.items():
        if key not in values:
            raise FileFormatError(f"{where} sets {key!r}, but a {kind} has only {list(values)}.")
        if key != "fixed" and len(value) != size:
            raise FileFormatError(f"{where} has {len(value)} values in {key!r}, but needs {size}.")
    values |= given
    if missing := [key for key, value in values.items() if value is None]:
        raise FileFormatError(f"{where} needs {missing}, for which a {kind} has no default.")

    def column(value: Any) -> np.ndarray:
        return np.full(size, value)

    lower, upper = map(column, np.transpose(values["bounds"]))
    poisson = kind == "shapesys"
    lower = np.maximum(lower, 0) if poisson else lower
    held, start = column(values["fixed"]), column(values["inits"])
    fixed, auxdata = held | (lower == upper), column(values.get("auxdata", 0.0))
    scale = column(values.get("sigmas", values.get("factors", 1.0)))
    usable = (scale > 0) & np.isfinite(scale)
    if not (usable | fixed).all():
        raise FileFormatError(
            f"{where} needs a constraint of positive width, but has {scale[~usable][0]}. To hold "
            "the parameter, set 'fixed' to true."
        )
    if poisson and min(auxdata.min(), upper.min()) < 0:
        raise FileFormatError(f"{where} is a shapesys: 'auxdata' and 'bounds' cannot be negative.")
    start = np.where(held, start, np.clip(start, lower, upper))
    normal = "auxdata" in values and not poisson
    constraint = column(normal), column(poisson), auxdata, np.where(usable, scale, 1.0)
    return Elements(start, lower, upper, fixed, *constraint)


class Parameters:
    """The `layout` of all parameters in one vector, and what is known of its `elements`."""

    def __init__(self, channels: Sequence[Channel], measurement: Measurement) -> None:
        uses = _uses(channels)
        shapes: dict[str, tuple[int, ...]] = {}
        # A staterror that spans channels has the bins of each in turn; a shapefactor shares them.
        self._offsets: dict[tuple[str, str], int] = {}
        for name, (first, *_) in uses.items():
            size = len(first.sample.nominal)
            if first.modifier.kind == "staterror":
                size = 0
                for channel, group in _by_channel(uses[name]).items():
                    self._offsets[name, channel] = size
                    size += len(group[0].sample.nominal)
            shapes[name] = (size,) if first.modifier.kind in PER_BIN else ()
        self.layout = Layout(tuple(shapes), tuple(shapes.values()))
        if self.layout.size > MAX_PARAMETERS:
            raise FileFormatError(
                f"it has {self.layout.size:,} parameters, over the limit of {MAX_PARAMETERS:,}."
            )
        parts = [
            _elements(uses[name], at.stop - at.start, measurement)
            for name, at in self.layout.slices.items()
        ]
        self.elements = Elements(*map(np.concatenate, zip(*parts, strict=True)))

    def position(self, name: str, channel: str) -> int:
        """Where the parameter, or its element for the channel's first bin, lies in the vector."""
        return self.layout.slices[name].start + self._offsets.get((name, channel), 0)

    def dropped_variance(self, channel: Channel, replaced: Sequence[str]) -> np.ndarray:
        """For each bin, that of the modifiers which are fixed for want of a positive yield."""
        dropped, groups = np.zeros(len(channel.observed)), dict[str, list[Any]]()
        for sample in channel.samples:
            for name, kind, data, _ in sample.modifiers:
                if kind in ("staterror", "shapesys") and name not in replaced:
                    groups.setdefault(name, []).append([sample.nominal, data**2])
        for name, parts in groups.items():
            (total, variance), first = np.sum(parts, axis=0), self.position(name, channel.name)
            dropped += variance * (self.elements.fixed[first : first + len(total)] & (total <= 0))
        return dropped

    def mask(self, names: Mapping[str, Any] | Sequence[str]) -> np.ndarray:
        """Which elements belong to these parameters."""
        found = np.zeros(self.layout.size, bool)
        for name in names:
            found[self.layout.slices[name]] = True
        return found
