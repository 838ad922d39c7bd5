"""The mean field of a scenario, its extinction theory, and the agents checked against both."""
