"""The families, and how a mixture is fitted to a weighted sample. Nothing here knows of targets."""
