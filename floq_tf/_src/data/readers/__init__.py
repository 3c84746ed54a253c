"""One file per format, each yielding `tables.steps.Steps`."""
