"""A critic, a policy and an optimizer make one update. No I/O."""
