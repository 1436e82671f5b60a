"""Short loops around the search, which learn the noise and choose the ridge."""
