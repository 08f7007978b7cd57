"""What every verb returns, and what it hands to an algorithm."""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

from batjax.densities import (
    AbstractDensity,
    DensityLike,
    Space,
    Transform,
    as_density,
    require_proper,
)
from batjax.errors import ModelError
from batjax.samples._best_fit import best_fit_html, best_fit_text
from batjax.samples._table import SampleTable
from batjax.samples._vector import DensitySampleVector


@dataclass(frozen=True, eq=False)
class Result:
    """A verb's `result`, with the `algorithm` and `seed` that repeat it and diagnostics in `info`.

    It carries the `density` and any `samples` along, so it can be the target of the next verb.
    """

    result: Any
    algorithm: Any = None
    seed: int | None = None
    info: Mapping[str, Any] = field(default_factory=dict, repr=False)
    _: KW_ONLY
    density: DensityLike | None = field(default=None, repr=False)
    samples: DensitySampleVector | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return best_fit_text(self.result, self.info) or repr(self)

    def _repr_html_(self) -> str | None:
        return best_fit_html(self.result, self.info)

    if not TYPE_CHECKING:
        # Forgetting `.result` is the commonest slip. Type checkers find it without these.

        def __getattr__(self, name: str) -> NoReturn:
            inside = not name.startswith("_") and hasattr(vars(self).get("result"), name)
            hint = f" Write .result.{name}." if inside else ""
            raise AttributeError(f"A Result has no attribute {name!r}.{hint}", name=name, obj=self)

        def __getitem__(self, key: Any) -> NoReturn:
            raise TypeError("A Result cannot be indexed or unpacked; the answer is its .result.")


SamplesLike: TypeAlias = DensitySampleVector | Result
TargetLike: TypeAlias = DensityLike | SamplesLike

# These read samples as points of the density.
_POINT_VERBS = ("bat_findmode", "bat_integrate", "bat_transform", "bat_initval")


class Target:
    """The target of a verb as an algorithm sees it: a density, samples, or both.

    The verb named `verb` makes it from the `target` that the user gave.
    """

    def __init__(self, target: TargetLike, *, verb: str | None = None) -> None:
        self._given = Given(target, verb)

    @property
    def has_density(self) -> bool:
        """Whether `density` is available."""
        return self._given.source is not None

    @property
    def has_samples(self) -> bool:
        """Whether `samples` is available."""
        return self._given.samples is not None

    @property
    def density(self) -> AbstractDensity:
        """The target as `as_density` converts it; a `ModelError` if there are only samples."""
        return self._given.density

    @property
    def samples(self) -> DensitySampleVector:
        """The samples that came with the target; a `ModelError` if there are none."""
        if self._given.samples is None:
            raise ModelError(
                f"This needs samples, but got {type(self._given.source).__name__}. Run bat_sample "
                "first, and pass its Result."
            )
        return self._given.samples


def _is_derived(samples: DensitySampleVector) -> bool:
    return SampleTable.of(samples).is_derived


class Given:
    """All that a `Target` holds, for batjax's own algorithms: `Given.of(target)`."""

    def __init__(self, target: TargetLike, verb: str | None) -> None:
        # What the choice of the default has built, for the algorithm to use again.
        self.prepared: dict[Hashable, Any] = {}
        self.earlier: Result | None = target if isinstance(target, Result) else None
        # The density as the user gave it, before conversion.
        self.source: Any = target
        self.samples: DensitySampleVector | None = None
        if isinstance(target, Result):
            held = target.result
            self.source = target.density
            self.samples = held if isinstance(held, DensitySampleVector) else target.samples
        elif isinstance(target, DensitySampleVector):
            self.source, self.samples = None, target
        if verb == "bat_integrate":
            require_proper(self.source, "An evidence")
            if self.source is None and self.samples is not None:
                SampleTable.of(self.samples).origin.require_proper()
        # Samples that hold only functions of the parameters, as a program's output does.
        self.outputs: DensitySampleVector | None = None
        if verb in _POINT_VERBS and self.samples is not None and _is_derived(self.samples):
            if self.source is None and verb == "bat_integrate":
                raise ModelError(
                    "These samples hold only quantities derived from the parameters, or only some "
                    "of those, so they cannot be integrated. Pass the whole Result of bat_sample."
                )
            if self.earlier is not None and self.source is not None:
                self.outputs, points = self.samples, self.earlier.samples
                self.samples = None if points is None or _is_derived(points) else points

    @staticmethod
    def of(target: Target) -> "Given":
        return target._given  # noqa: SLF001

    @cached_property
    def density(self) -> AbstractDensity:
        if self.source is None:
            raise ModelError(
                "This algorithm needs a density, but the target has none. Pass the posterior, or "
                "the whole Result of bat_sample instead of its .result."
            )
        return as_density(self.source)

    @property
    def was_converted(self) -> bool:
        return "density" in vars(self)

    def space(self, trafo: Transform) -> Space:
        """The density in flat coordinates, with circular seams turned away from any samples."""
        space = Space(self.density, trafo)
        if self.samples is None:
            return space
        return space.centred_on(self.samples.v, self.samples.weight)
