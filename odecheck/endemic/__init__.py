"""Equilibria with cases, and their stability."""
