"""The general kernel: an event costs the logarithm of the number of cities.

An event is found in four steps: a city, from a sum tree; a group of that city's channels that
share one factor; a slot, from the group's own sum tree; and one of that slot's channels. So a
change in a factor such as I / N touches one number, however many strata are exposed to it.

Two things make a candidate event come to nothing, and neither costs exactness. The cities' tree
holds bounds a little above their totals, so that it seldom needs updating. And a factor that
changes with time is replaced by its bound over a window, and thinned (Lewis and Shedler).
"""
