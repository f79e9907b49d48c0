"""Limits over an ensemble of halos, whose members are computed together where that is possible.

ensemble.py    chooses between one pass and one member after another, and takes the quantiles
signals.py     maps the signals over pairs of a member and a mass, on shared tables
fits.py        fits the likelihood for thousands of those signals in each call
scan.py        finds all their asymptotic limits at once
"""
