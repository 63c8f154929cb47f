"""Training data from files as people have them, and the batches that are drawn from it."""
