"""How R0 and the equilibria change with the parameters."""
