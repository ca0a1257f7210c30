"""Latent Gaussian structure: a few scales, and many effects that are nearly Gaussian given them."""
