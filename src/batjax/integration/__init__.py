"""Integration algorithms: evidences with their errors."""

from batjax.integration._ahmi import AHMIntegration

__all__ = ["AHMIntegration"]
