"""Data sets of unequal length, run exactly through one padded program."""
