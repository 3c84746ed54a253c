"""What the paper published, and how a run differs from its protocol."""
