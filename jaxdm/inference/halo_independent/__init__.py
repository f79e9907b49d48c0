"""The halo-independent fit: the halo's mean inverse speed eta(v) and the WIMP mass, with no model.

Any eta falls with the speed, so it is a sum of steps whose heights are not negative. The expected
counts are linear in those heights. The Poisson likelihood is therefore concave, with one maximum.
Results are given as eta~ = rho sigma eta c^2 / m, since the data fix only that product.

Start reading at `fit.py`, which calls the rest in about this order:

    setup           checks the priors, and counts the events in narrow bins
    knots           places the steps
    columns         computes the counts that each step gives
    concave         maximizes one likelihood
    fitter          maximizes many at once
    best_mass       finds the best WIMP mass
    refinement      makes the grids finer until they suit the data
    eta_profiles    computes how far ln L falls if eta~ is held at some value
    calibration     finds from simulations which fall makes a 68% or a 95% interval
    eta_intervals   finds the values at which ln L has fallen that far
    models          tests halo models against the fit
    results         holds what the user gets
"""
