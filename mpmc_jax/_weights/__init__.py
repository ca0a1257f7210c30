"""What can be read from log weights. Nothing here knows of mixtures."""
