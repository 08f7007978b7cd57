"""The one MCMC driver. It samples with what `batjax.exploration` has frozen.

`production` holds the samples, `saving` the checkpoint, and `whole` is the compiled fit.
"""

from batjax.sampling.mcmc._mcmc import MCMCSampling as MCMCSampling
