"""A scenario's mean-field equations: their derivatives, solutions and states of rest."""
