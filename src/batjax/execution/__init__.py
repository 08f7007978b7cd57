"""Threads, devices, executors, checkpoints and progress."""

from batjax.execution._context import Context

__all__ = ["Context"]
