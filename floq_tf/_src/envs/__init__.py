"""Making environments and playing episodes."""
