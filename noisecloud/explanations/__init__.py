"""dv/v as a sum of responses to the weather, of healing after earthquakes, and of a trend."""
