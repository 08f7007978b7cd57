"""Evidence integrators."""
