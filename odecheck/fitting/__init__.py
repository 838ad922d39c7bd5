"""Fit a scenario's ODE to a table of cases."""
