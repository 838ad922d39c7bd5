"""Mesa agents for the people of a run, and the histories that only they can give."""
