import numpy as np

from batjax import distributions as dist
from batjax.algebra import rv

EPS = np.finfo(float).eps
PROBABILITIES = np.array([1e-9, 1e-4, 0.02, 0.3, 0.5, 0.77, 0.999, 1 - 1e-9])


def uniform(lower=0.0, upper=1.0):
    return rv(dist.Uniform(lower, upper))


def normal(loc=0.0, scale=1.0):
    return rv(dist.Normal(loc, scale))


def gamma(shape, scale=1.0):
    return rv(dist.Gamma(shape, scale))


def assert_follows(variable, reference, tolerance=2e-13):
    """The variable has the density and both tails of a frozen SciPy distribution."""
    x = reference.ppf(PROBABILITIES)
    lower, upper = reference.support()
    x = x[(x > lower) & (x < upper)]
    np.testing.assert_allclose(variable.pdf(x), reference.pdf(x), rtol=10 * tolerance)
    np.testing.assert_allclose(variable.cdf(x), reference.cdf(x), rtol=10 * tolerance)
    np.testing.assert_allclose(variable.sf(x), reference.sf(x), rtol=10 * tolerance)
    assert variable.int_error() < tolerance
