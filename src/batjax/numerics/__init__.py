"""Special functions, random streams, quadrature and weighted statistics."""
