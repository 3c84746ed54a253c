"""From files to a `Dataset`, and from there to batches."""
