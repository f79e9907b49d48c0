"""The studies that are timed and validated."""

import math

import numpy as np

from jaxdm import Binning, Detector, Flat, Gaussian, ShiftedMaxwellian, Study, shifted_v0

HALO = ShiftedMaxwellian(220, 231)
REFERENCE_COMMAND = [
    *("study", "--paper", "--reconstruct-mass", "--model", "shifted"),
    *("--prior", "v0=230+-20,160..300", "--prior", "ve=245+-20,160..300"),
]
AS_PAPER = {"mass_cuts": "paper", "normalization": "none", "mass_error": "diagonal"}


def paper_study(mass: float = 100, q_min: float = 0, *, measure_mass: bool, **options) -> Study:
    """The paper's data sets, ranges and bins for this mass, with a flat prior on v0."""
    q_max, binning = (50, Binning(4, 5, 2)) if mass <= 25 else (100, Binning(5, 10, 3))
    form_factor = options.pop("form_factor", "woods-saxon")
    own, *pair = (
        Detector(target, q_min, q_max, form_factor=form_factor)
        for target in ("Ge76", "Si28", "Ge76")
    )
    defaults = {"detector": own, "model": shifted_v0, "priors": {"v0": Flat(160, 300)}}
    defaults |= {"expected": 500}
    defaults |= {} if options.get("method") == "events" else {"binning": binning}
    pair = pair if measure_mass else None
    return Study(halo=HALO, wimp_mass=mass, mass_detectors=pair, **defaults | options)


def reference_study() -> Study:
    """What `REFERENCE_COMMAND` runs."""
    priors = {"v0": Gaussian(230, 20, 160, 300), "ve": Gaussian(245, 20, 160, 300)}
    priors["v_max"] = math.inf
    return paper_study(measure_mass=True, model=ShiftedMaxwellian, priors=priors, **AS_PAPER)


def padded_events(study: Study, experiments: int) -> list:
    """The study's own events for the baselines: per data set, [experiments, capacity] with NaN."""
    drawn = [study.events(index) for index in range(experiments)]
    return [
        np.array([np.where(e.mask, e.energy, np.nan) for e in sets])
        for sets in zip(*drawn, strict=True)
    ]
