"""Upper limits on the cross section, or on an interaction's strength.

A limit takes four steps, which `one_halo.py` shows in order:

1. `hypothesis.py` sets up a fit in which the WIMP's mass and rate are fixed.
2. `signals.py` computes the signal that each mass gives at a reference coupling.
3. A statistic from `statistics/` finds the limit as a number of signal events. Those that are
   built on the likelihood ratio leave the work to `profile/`.
4. `couplings.py` turns the events into a cross section or a strength.

Start at `limit.py`, which has the public function. `sensitivity.py` has a differentiable expected
limit.
"""
