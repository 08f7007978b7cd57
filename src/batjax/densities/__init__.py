"""Densities, posteriors and their transforms."""
