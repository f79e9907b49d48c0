"""Studies: many simulated experiments, each analysed like a real one, and their summary.

Start reading at `study.py`, which has the public `Study`. A run goes through these files in turn:

    world.py       the truth, and what draws each experiment's events from it
    truths/        the true values, and the world in which each experiment draws its own
    methods/       the options of each method of analysis, and its choice of a plan
    plans.py       what a plan supplies; window_plan.py and event_plan.py are the two plans
    steps.py       one experiment's fit in pure JAX, with window_steps.py and event_steps.py
    running.py     a plan for all experiments, which batching.py spreads over cores and devices
    summary.py     from the fits to the classes of results.py, with ranking.py and coverage.py

`model_fits.py` takes those steps for a study's model, and can end in the rank test of
`calibration.py` instead. The halo-independent method has a run of its own, in
`halo_independent.py`. `reproduction.py` runs the studies of Shan (arXiv:1403.5610), whose
conventions are in `paper.py`.
"""
