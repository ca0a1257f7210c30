"""`sample`: find, fit, check, draw."""
