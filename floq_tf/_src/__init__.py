"""Private implementation. Nothing in here is covered by the compatibility promise."""
