"""One script for each paper. Each has `numbers()`, and a `study()` that returns a report."""
