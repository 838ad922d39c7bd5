"""The general kernel: the rejection method of Thanh, Priami and Zunino, on a wide sum tree.

Candidate events are drawn from upper bounds on the rates, and each is kept with the chance that
its true rate is of its bound. That is exact, and most events then change two counts and no rate.

A rate is weight x slot x factor. A slot is bounded by a cap. A factor is bounded by interval
arithmetic, from a box round each sum of counts and a window round the time, so thinning in time
(Lewis and Shedler) is the same step. A factor is worked out only for a candidate that falls
between its bounds.

A candidate is found in three steps: a row, from the sum tree; one of the row's leaves, which are
up to sixteen slots that share a factor; and one of that leaf's channels. So a change in a factor
such as I / N touches one number for every sixteen strata that are exposed to it.
"""
