"""Figures, one module a topic.

A plot function takes `ax=None`, starts with `ax = style.axes(ax)` and returns the axes. Every
name that a user wrote goes through `style.label`. These modules import matplotlib only inside
functions or under `TYPE_CHECKING`, so that a command without `--out` never loads it.
"""
