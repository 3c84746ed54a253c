"""`Agent`, the training loop with its callbacks, and the run folder."""
