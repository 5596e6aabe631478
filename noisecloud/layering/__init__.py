"""A layered model of shear velocity, from the mean dispersion curve of an array."""
