"""Masking, centring and scaling, and the way back to the original units."""
