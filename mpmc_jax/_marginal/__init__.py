"""`marginalize`: a quadrature rule for the latents of each group, fitted once and then a pure function."""
