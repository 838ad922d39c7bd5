"""The averaged kernel, after Cao, Gillespie and Petzold's slow-scale algorithm. It is approximate.

Round trips of the uninfected are the fast reactions. Each residence keeps them in one pool for
each age group and compartment, and every rate sees a pool spread over places by its settled
shares. All other events are drawn one by one, and exactly given those shares.

A run costs only what it changes. Its counts are held as differences from a common start
(`census`), rates are bounded so that small changes to large counts go no further (`bounds`), and
what a run has touched is put back for the next.
"""
