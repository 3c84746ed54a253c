"""Value functions, all behind the interface in base.py."""
