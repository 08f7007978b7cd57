"""Threads, devices, executors, checkpoints and progress."""
