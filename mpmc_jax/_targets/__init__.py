"""A user's function as a batched density on flat vectors, and its modes. Nothing here knows of mixtures."""
