"""Likelihoods that physics fits need again and again."""
