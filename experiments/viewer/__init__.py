"""The live viewer: Mesa's SolaraViz on an `EpidemicModel`. It needs the `viz` extra."""
