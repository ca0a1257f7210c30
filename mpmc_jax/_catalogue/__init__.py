"""Many data sets under one model: small compiled stages over batches, and the host for what they leave."""
