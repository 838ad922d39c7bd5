"""Interventions that respond to counts, as every kernel follows them.

Each count that a trigger reads is a running sum, inside a box in which its comparison cannot
change. An event only adds to the sums. When one leaves its box, `boxes.look` tells the switch and
finds a new box. That draws nothing, so a run is the one without the trigger until that acts.

The kernel then makes a move itself (`turns`). It hands the run back only for other parameters.
"""
