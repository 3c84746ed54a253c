"""Transitions on the device, and replay."""
