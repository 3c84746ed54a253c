"""Diagnostics, measurements and statistics."""
