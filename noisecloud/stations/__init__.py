"""Station metadata: positions, channels and responses."""
