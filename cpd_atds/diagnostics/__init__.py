"""Only what old pickles name. The code is in `analysis`."""
