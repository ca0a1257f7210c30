"""The jitted step, and the pure drivers that are built on it."""
