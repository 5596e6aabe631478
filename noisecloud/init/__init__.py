"""`noisecloud init`: a first settings file from a look at the archive."""
