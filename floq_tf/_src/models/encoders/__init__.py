"""From images to features: one file per method."""
