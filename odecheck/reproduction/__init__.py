"""The disease-free state, and the reproduction number of the first cases in it."""
