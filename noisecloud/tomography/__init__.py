"""Maps of phase velocity, from the dispersion of pairs along straight rays."""
