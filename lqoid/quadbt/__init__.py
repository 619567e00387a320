"""Algorithm 1: quadrature, data matrices and their decomposition. Private."""
