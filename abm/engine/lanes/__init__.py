"""The kernel for small models: the direct method, with replicates side by side in vectors."""
