"""Datasets, their sources, and replay."""
