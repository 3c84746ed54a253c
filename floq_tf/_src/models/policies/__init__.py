"""One file per policy, behind the interface in models/policy.py."""
