"""Inputs, memory, random numbers, tiles and tracing: what knows no statistics."""
