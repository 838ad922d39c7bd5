"""The exact jump process: kernels, random streams and their drivers."""
