"""Stand-alone studies, each run as `python -m experiments.studies.NAME [--out DIR] [--json]`."""
