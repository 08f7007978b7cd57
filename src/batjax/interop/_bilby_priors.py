"""A bilby `PriorDict`, which is sampled through its priors' own maps from the unit cube."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from bilby.core.prior import ConditionalPriorDict, Constraint, JointPrior, PriorDict, Uniform

from batjax import distributions as dist
from batjax.errors import ModelError, warn
from batjax.numerics import Stream

# The allowed share of a prior is counted until this many draws have passed, or have been tried.
_PASSES, _MOST_DRAWS, _DRAWS_AT_ONCE = 100_000, 20_000_000, 100_000
# Where bilby maps only one point at a time, all three are smaller by this factor.
_SLOWER = 20


class Cube:
    """The `keys` of `priors` that are sampled, and the values of the `fixed` ones."""

    def __init__(self, priors: Any, keys: Sequence[str], fixed: Mapping[str, Any]) -> None:
        if not keys:
            raise ModelError(f"Nothing is left to sample among the priors {list(priors)}.")
        self._priors, self.keys, self._fixed = priors, list(keys), dict(fixed)
        self._joint = [key for key in keys if isinstance(priors[key], JointPrior)]
        self._constraints = [key for key in priors if isinstance(priors[key], Constraint)]
        # Messages name these coordinates, so a uniform parameter is its own.
        self._ranges = {}
        for key in keys:
            if type(prior := priors[key]) is Uniform:
                self._ranges[key] = float(prior.minimum), float(prior.maximum)
            else:
                self._ranges[f"cdf({key})"] = 0.0, 1.0
        self._lower, upper = np.array(list(self._ranges.values())).T
        self._width = upper - self._lower

    @property
    def prior(self) -> dict[str, dist.Distribution]:
        """The uniform prior of the coordinates."""
        kinds = {"periodic": dist.CircularUniform}
        return {
            name: kinds.get(self._priors[key].boundary, dist.Uniform)(*ends)
            for key, (name, ends) in zip(self.keys, self._ranges.items(), strict=True)
        }

    @property
    def log_volume(self) -> float:
        return float(np.log(self._width).sum())

    def unit(self, p: Mapping[str, Any]) -> np.ndarray:
        """Coordinates as places in the cube, along a last axis."""
        x = np.array([p[name] for name in self._ranges]).T
        # The faces of the cube are at infinity for an unbounded prior.
        return np.clip((x - self._lower) / self._width, np.finfo(float).tiny, 1 - 2.0**-53)

    def parameters(self, unit: np.ndarray) -> dict[str, Any]:
        """All of bilby's parameters, at one place or at rows of places."""
        if type(self._priors).rescale in (PriorDict.rescale, ConditionalPriorDict.rescale):
            values = self._rescaled(dict(zip(self.keys, unit.T, strict=True)))
        else:
            rescaled = np.hstack(self._priors.rescale(self.keys, unit))
            values = dict(zip(self.keys, rescaled, strict=True))
        shaped = {key: np.reshape(values[key], unit.shape[:-1])[()] for key in self.keys}
        return shaped | self._fixed

    def _rescaled(self, unit: dict[str, Any]) -> dict[str, Any]:
        """Prior by prior: the dict's own `rescale` mixes up parameters whose values are arrays."""
        values, is_conditional = dict(self._fixed), isinstance(self._priors, ConditionalPriorDict)
        for key in self._priors.sorted_keys if is_conditional else self.keys:
            prior = self._priors[key]
            if key in values or key not in unit:
                continue
            if isinstance(prior, JointPrior):
                names = prior.dist.names
                joint = prior.dist.rescale(np.array([unit[name] for name in names]).T)
                values |= zip(names, np.reshape(joint, (-1, len(names))).T, strict=True)
            else:
                parents = getattr(prior, "required_variables", ()) if is_conditional else ()
                values[key] = prior.rescale(unit[key], **{name: values[name] for name in parents})
        return values

    def allows(self, parameters: dict[str, Any]) -> Any:
        allowed = True
        for key in self._joint:
            # A joint prior's map knows nothing of its bounds.
            allowed = allowed & self._priors[key].is_in_prior_range(parameters[key])
        if self._constraints:
            allowed = allowed & (self._priors.evaluate_constraints(dict(parameters)) != 0)
        return allowed

    def check(self) -> None:
        """Refuses a map that is no function, and warns of constraints that constrain nothing."""
        for key in self._joint:
            if missing := [
                name for name in self._priors[key].dist.names if name not in self._joint
            ]:
                raise ModelError(f"{key} has a joint prior with {missing}, which do not share it.")
        for unit in Stream.from_seed(0).at("check").uniform((32, len(self.keys))):
            first, second = self.parameters(unit), self.parameters(unit)
            if erratic := [key for key in self.keys if first[key] != second[key]]:
                raise ModelError(
                    f"The prior of {erratic} rescales one place of the unit cube to different "
                    "values, or to NaN. For a mixture, sample a uniform prior and put the "
                    "mixture's density in the likelihood."
                )
        converted = self._priors.conversion_function(first) if self._constraints else {}
        if idle := [key for key in self._constraints if key not in converted]:
            warn(
                f"The constraints on {idle} have no effect, since the priors' conversion_function "
                "does not give these parameters."
            )

    def log_allowed_share(self) -> tuple[float, float]:
        """The logarithm of the share of the cube that is allowed, and its standard error."""
        if not (self._constraints or self._joint):
            return 0.0, 0.0
        if self._takes_rows():
            return self._counted(lambda unit: self.allows(self.parameters(unit)), 1)
        return self._counted(self._allows_each, _SLOWER)

    def _allows_each(self, unit: np.ndarray) -> np.ndarray:
        return np.ravel([self.allows(self.parameters(place)) for place in unit])

    def _takes_rows(self) -> bool:
        """Whether the user's priors and conversion give the same for many points as for each."""
        unit = Stream.from_seed(0).at("rows").uniform((200, len(self.keys)))
        try:
            together = self.parameters(unit)
            allowed = self.allows(together)
        except (TypeError, ValueError, IndexError):
            return False
        each = [self.parameters(place) for place in unit]
        return np.array_equal(allowed, self._allows_each(unit)) and all(
            np.allclose(together[key], [one[key] for one in each], atol=0) for key in self.keys
        )

    def _counted(self, allows: Callable[[np.ndarray], Any], slower: int) -> tuple[float, float]:
        passed = tried = 0
        while passed < _PASSES // slower and tried < _MOST_DRAWS // slower:
            shape = _DRAWS_AT_ONCE // slower, len(self.keys)
            unit = Stream.from_seed(0).at("share", tried).uniform(shape)
            passed += int(np.count_nonzero(allows(unit)))
            tried += len(unit)
        if not passed:
            raise ModelError(
                f"None of {tried} draws from the prior meets the constraints on "
                f"{self._constraints + self._joint}."
            )
        return float(np.log(passed / tried)), float(np.sqrt(1 / passed - 1 / tried))
