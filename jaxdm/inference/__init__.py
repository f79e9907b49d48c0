"""Fitting a model to data: priors, likelihoods, the search for the peak, and what is said of it.

Start with `solving.py`, which takes a fit from the user's arguments to the peaks of its posterior.
On the way, `parameters/` turns the priors into a unit cube, `likelihoods/` gives ln L there,
`search/` finds the peaks, and `accuracy/` checks that the detectors' tables were fine enough.
`summaries/` then gives intervals, the evidence and samples. `halo_independent/` is the fit with no
halo model.

The public `Posterior`, `BestFit` and `Analysis` each have a file here, and `provenance.py` records
what a result was made from.
"""
