"""Proposals: pytrees that draw points with their log density, refit themselves from weighted draws, and nest."""
