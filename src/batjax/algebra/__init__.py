"""Arithmetic on random variables."""
