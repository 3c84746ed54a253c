"""Learning from a plant's log: estimates, tuning and advice."""
