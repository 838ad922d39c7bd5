"""Linear algebra and graphs that know nothing of scenarios."""
