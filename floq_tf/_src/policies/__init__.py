"""Policies, all behind the interface in base.py."""
