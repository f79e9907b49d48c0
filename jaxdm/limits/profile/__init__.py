"""The profile likelihood ratio: its exact fits, its toys, and the scan that inverts a test.

A limit is the signal at which a p-value falls to 1 - cl. Start at `scan.py`, which finds it with
the formulas of `asymptotic.py`. `toy_scan.py` then finds it again with simulated experiments.

The search over signals is in `inversion.py` and `crossing.py`. The ratio of the data is in
`profiles.py` and `ratios.py`, whose fits are made by `exact.py`, `fitting.py`, `newton.py` and
`curvature.py`. `reach.py` finds the median limit inside a trace, for its derivatives.

The toys of `toys.py` are too many for exact rates. They use the interpolated `templates.py`, which
`toy_model.py` makes with `bins.py`, `path.py` and `combinations.py`, and `toy_check.py` checks.
"""
