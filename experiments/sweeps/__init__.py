"""Sweeps over parameters, stored in chunks so that they survive a crash."""
