"""Read and check a scenario: the disease, the cities and the routes between them."""
