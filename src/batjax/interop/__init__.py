"""batjax inside other programs, and their models inside batjax.

bilby finds the sampler `"batjax"` by itself. Each host is loaded only when it is used.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from batjax.densities import PosteriorDensity
from batjax.samples import optional

if TYPE_CHECKING:
    from batjax.interop._cobaya import CobayaSampler

__all__ = ["CobayaSampler", "from_numpyro"]


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> PosteriorDensity:
    """The posterior of the NumPyro model `model(*args, **kwargs)`.

    Its prior has the latent and the deterministic sites, by their names and with the shapes of
    their plates. Observed sites and factors are its likelihood. A `ModelError` names any site that
    cannot be converted.
    """
    optional("numpyro", "numpyro")
    from batjax.interop._numpyro import posterior_of

    return posterior_of(model, args, kwargs)


def __getattr__(name: str) -> type:
    if name != "CobayaSampler":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    optional("cobaya", "cobaya")
    from batjax.interop._cobaya import CobayaSampler

    return CobayaSampler
