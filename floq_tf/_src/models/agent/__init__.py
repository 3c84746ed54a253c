"""What joins a critic and a policy: settings, units, batches, optimisers and acting."""
