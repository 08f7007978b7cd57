"""Tests and intervals from the profile likelihood ratio."""

__all__: list[str] = []
