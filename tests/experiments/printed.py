"""Judge what a command printed."""


def near(estimate, exact):
    """Whether `exact` is within 3.9 standard errors: a two-sided test at 1e-4."""
    return abs(estimate["value"] - exact) < estimate["high"] - estimate["low"]
