"""Generative programs: models written forwards, as Python functions that draw and observe."""

from batjax.ppl._cascade import ParticleCascade
from batjax.ppl._empirical import empirical, probabilities
from batjax.ppl._enumeration import Enumeration
from batjax.ppl._filter import ParticleFilter
from batjax.ppl._independent import PIMH, IndependentMH
from batjax.ppl._language import condition, memoize, observe, sample, score
from batjax.ppl._program import Program
from batjax.ppl._rejection import RejectionSampling
from batjax.ppl._single_site import SingleSiteMH
from batjax.ppl._weighting import ForwardSampling, LikelihoodWeighting

__all__ = [
    "PIMH",
    "Enumeration",
    "ForwardSampling",
    "IndependentMH",
    "LikelihoodWeighting",
    "ParticleCascade",
    "ParticleFilter",
    "Program",
    "RejectionSampling",
    "SingleSiteMH",
    "condition",
    "empirical",
    "memoize",
    "observe",
    "probabilities",
    "sample",
    "score",
]
