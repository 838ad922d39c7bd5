"""The report of `fadeout extinction`: each method that applies, theory beside simulation."""
