"""Component families. They know nothing of targets."""
