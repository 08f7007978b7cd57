"""Mode finders."""
