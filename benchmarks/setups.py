"""The studies that are timed and validated."""

import numpy as np

from jaxdm import (
    Detector,
    Flat,
    Gaussian,
    ShiftedMaxwellian,
    StandardHalo,
    Study,
    StudyResult,
    example_path,
    read_analysis,
    shifted_v0,
)
from jaxdm.studies import paper

EXPERIMENTS = 5000
HALO = paper.halo("shifted")
REFERENCE_COMMAND = [
    *("study", "--paper", "--reconstruct-mass", "--model", "shifted"),
    *("--prior", "v0=230+-20,160..300", "--prior", "ve=245+-20,160..300"),
]
AS_PAPER = {"mass_cuts": paper.MASS_CUTS, **paper.OPTIONS}


def run(study: Study, experiments: int = EXPERIMENTS) -> StudyResult:
    return study.run(experiments, progress=False)


def paper_study(mass: float = 100, q_min: float = 0, *, measure_mass: bool, **options) -> Study:
    """The paper's data sets, ranges and bins for this mass, with a flat prior on v0."""
    q_max, binning = paper.energy_range(mass)
    form_factor = options.pop("form_factor", paper.FORM_FACTOR)
    own, *pair = (
        Detector(target, q_min, q_max, form_factor=form_factor)
        for target in (paper.TARGET, *paper.MASS_TARGETS)
    )
    defaults = {"detector": own, "model": shifted_v0, "priors": {"v0": Flat(160, 300)}}
    defaults |= {"expected": paper.EVENTS}
    defaults |= {} if options.get("method") == "events" else {"binning": binning}
    pair = pair if measure_mass else None
    return Study(halo=HALO, wimp_mass=mass, mass_detectors=pair, **defaults | options)


def reference_study() -> Study:
    """What `REFERENCE_COMMAND` runs."""
    priors = {"v0": Gaussian(230, 20, 160, 300), "ve": Gaussian(245, 20, 160, 300)}
    priors = paper.without_v_max(ShiftedMaxwellian, priors)
    return paper_study(measure_mass=True, model=ShiftedMaxwellian, priors=priors, **AS_PAPER)


def padded_events(study: Study, experiments: int) -> list:
    """The study's own events for the baselines: per data set, [experiments, capacity] with NaN."""
    drawn = [study.events(index) for index in range(experiments)]
    return [
        np.array([np.where(e.mask, e.energy, np.nan) for e in sets])
        for sets in zip(*drawn, strict=True)
    ]


def xenon_study(**options) -> Study:
    """Experiments like the example xenon.toml, with its priors and the truth of its events."""
    analysis = read_analysis(example_path("xenon.toml"))
    (data,), ((model, priors),) = analysis.data, analysis.models.values()
    truth = data.detector, StandardHalo(238, ve=250.6), 50
    return Study(*truth, model, priors, cross_section=3e-46, method="events", **options)
