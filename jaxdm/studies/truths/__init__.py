"""The truth of a study, which may be the same for all experiments or drawn for each.

    values.py        the true values against which the fits are held
    varying.py       what draws each experiment's truth: a member of an ensemble, or from priors
    population.py    what then draws that experiment's events
    pilot.py         the trial truths that settle its tables and its exposures
    eta.py           the true mean inverse speed, for fits with no halo model
    bands.py         each fit's speed distribution against its own true one
    record.py        what a result keeps and says of the drawn truths

The rank test of a posterior, which needs such truths, is in `studies/calibration.py`.
"""
