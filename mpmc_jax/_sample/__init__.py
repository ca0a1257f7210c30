"""Hands-off sampling: a host loop over jitted stages."""
