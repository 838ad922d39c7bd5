"""Turn the tables that a scenario refers to into its cities, routes and series."""
