"""The search for the highest point of a posterior, and for its profiles.

Every search runs in the unit cube, where each free number's prior range is mapped onto [0, 1].
Start reading at `peak.py`, which joins the steps:

    scan.py        a coarse scan, which finds where to start
    rivals.py      a wider search, for a posterior that may have several peaks
    optimize.py    the local maximization from one start, with the steps of newton.py
    profiles.py    the maximum with one or two parameters held, and intervals from it
    correlated.py  the coordinates that profiles need under a correlated prior
    implicit.py    the derivatives of a peak with respect to the posterior's inputs
"""
