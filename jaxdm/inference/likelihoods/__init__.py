"""The likelihoods that a fit maximizes.

The likelihood of events is built in three steps.

1. A `FitSetup` holds all that is known before there are events: the parameters with their priors,
   and a `DetectorModel` for each data set. That says how the detector depends on the parameters,
   as the `InteractionModel`, which all data sets share, says how the scattering does.
2. Each detector's response is integrated once, into a table. A `RateModel` reads that table at a
   data set's events or bins, and so predicts their rates for any halo and WIMP.
3. The `JointLikelihood` compares those rates with the data, and sums ln L over the data sets. The
   `CoarseLikelihood` is a cheap copy of it with the events in a few groups, which only finds where
   a search should start.

Start with `fit_setup.py` for the first step and `observing.py` for the other two. A search sees
only the interface in `log_posterior.py`, which `event_level.py` implements for events, and
`windowed.py` for points of the speed distribution f1. The public `Likelihood` is in
`likelihood.py`.
"""
