"""One file per critic, behind the interface in models/critic.py."""
