"""The errors and the warning that batjax raises."""

import contextlib
import os
import sys
import warnings
from typing import Any

__all__ = ["BATError", "BATWarning", "ConvergenceError", "FileFormatError", "ModelError"]


class BATError(Exception):
    """Base of every error that batjax raises about a model, a run or a file."""


class ModelError(BATError, ValueError):
    """A likelihood, prior, distribution or data set cannot be used as it stands."""


class ConvergenceError(BATError):
    """The diagnostics do not support a result. `result` keeps what was computed, if anything."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class FileFormatError(BATError):
    """A file is damaged, foreign, or belongs to another fit."""


class BATWarning(UserWarning):
    """A result came with a doubt that the user should read."""


def warn(message: str) -> None:
    """Issue a `BATWarning` that points at the user's line, however deep the call."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1  # noqa: SLF001
    # Context managers that serve as decorators put frames of their own in between.
    while frame.f_back and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BATWarning, stacklevel=level)
