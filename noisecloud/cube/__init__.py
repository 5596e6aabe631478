"""The cube of correlations, and what every analysis does with it."""
