"""Group and phase velocities of surface waves, for each pair and for the network."""
