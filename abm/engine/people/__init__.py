"""Individual people, following the events of the count-level engine.

People in one stratum are exchangeable, so giving each event to one of them, picked evenly from
a stream of its own, is exact and leaves the history as it was.
"""
