"""Integration algorithms: evidences with their errors."""

from batjax.integration._ahmi import AHMIntegration
from batjax.integration._bridge import BridgeSampling
from batjax.integration._checked import CheckedIntegration
from batjax.integration._cuhre import CuhreIntegration
from batjax.integration._divonne import DivonneIntegration
from batjax.integration._importance import AdaptiveImportanceSampling
from batjax.integration._suave import SuaveIntegration
from batjax.integration._vegas import VEGASIntegration

__all__ = [
    "AHMIntegration",
    "AdaptiveImportanceSampling",
    "BridgeSampling",
    "CheckedIntegration",
    "CuhreIntegration",
    "DivonneIntegration",
    "SuaveIntegration",
    "VEGASIntegration",
]
