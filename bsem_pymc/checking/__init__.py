"""Is a sampler right? `compare` sets its draws beside NUTS's, and `steps` tests each step alone."""
