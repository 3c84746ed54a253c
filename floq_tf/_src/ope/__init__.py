"""Off-policy evaluation: a policy's value from logs alone."""
