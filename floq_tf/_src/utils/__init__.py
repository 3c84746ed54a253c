"""Errors, files, settings, the machine and the console. It knows nothing of learning."""
