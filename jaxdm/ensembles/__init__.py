"""Ensembles of halos, such as simulated galaxies, and the halo model that is learned from one.

    ensemble.py      the public `HaloEnsemble`, whose members `members.py` stacks into one pytree
    quantiles.py     quantiles over members that have weights
    components.py    the members' mean and their principal components
    model.py         the halo model made from those, which brings its own prior
    tng50.py         the components that come with jaxdm, and the members drawn from them

The model's halo is `physics/halos/learned.py`. Studies whose truth is a member start at
`studies/truths/`, and limits over an ensemble at `limits/members/`.
"""
