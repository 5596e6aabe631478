"""`noisecloud demo`: a synthetic project with a known answer."""
