"""Where chunks of work run: on this machine's threads, or on a Dask cluster."""
