"""Scenarios run side by side on the same random numbers, and how their outcomes differ."""
