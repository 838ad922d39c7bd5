"""The command line, reports, the viewer, sweeps, reproductions and benchmarks."""
