"""The versions that every result records."""

__version__ = "0.1.0"

# Raise this whenever replicate k of a seed would become a different history.
ENGINE_VERSION = 2
