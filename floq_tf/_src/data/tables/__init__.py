"""From a table of logged steps to transitions. The rules for episodes live here alone."""
