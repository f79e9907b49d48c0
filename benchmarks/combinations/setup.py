"""One set-up of the sweep: a choice along every axis, and data drawn from the reference."""

import contextlib
import dataclasses

import numpy as np
from numpy.random import Generator

from combinations.axes.data import DATA_KINDS, FEWEST_EVENTS, DataChoice
from combinations.axes.detectors import DetectorChoice, draw_detector, isotopes_of
from combinations.axes.drawing import log_uniform, pick, uniform
from combinations.axes.halos import HALOS, HaloChoice, pick_halo
from combinations.axes.interactions import INTERACTIONS, InteractionChoice
from combinations.axes.live import LIVE_PERIODS
from combinations.axes.priors import FreeParameters, draw_free_parameters
from combinations.axes.wimps import NoSignalError, Sight, Wimp
from combinations.reference.earth import live_time_rule
from combinations.reference.experiment import Experiment, Values
from combinations.reference.likelihood import Likelihood, Point
from combinations.reference.simulation import Simulator

SEED = 0
PRECISIONS = ("float32", "float64")
LIVE_SHARE = 0.4  # of the set-ups whose data need no live periods

# A faint signal is made up for by the exposure and the cross section in equal factors.
USUAL_EXPOSURE, USUAL_CROSS_SECTION, LARGEST_CROSS_SECTION = 1e5, 1e-44, 1e-35


@dataclasses.dataclass(frozen=True)
class SetUp:
    """All that jaxdm and the reference are given. `values` are the true parameters."""

    description: str
    precision: str
    detector: DetectorChoice
    halo: HaloChoice
    interaction: InteractionChoice
    wimp: Wimp
    experiment: Experiment
    values: Values
    exposure: float
    background_rate: float
    signal_events: float
    truth: Point
    free: FreeParameters
    data: DataChoice

    def likelihood(self, experiment: Experiment) -> Likelihood:
        """The reference's likelihood of the data, with the nodes of `experiment`."""
        data, shape_name = self.data.for_reference, self.free.shape_name
        return Likelihood(experiment, self.exposure, data, self.values, shape_name)


def draw_setup(index: int, seed: int = SEED) -> SetUp:
    """The set-up `index`, which depends on that and the seed alone. Even ones are near an edge."""
    rng = np.random.default_rng([seed, index])
    while True:
        with contextlib.suppress(NoSignalError):
            return _try_setup(rng, near_edge=index % 2 == 0)


def _try_setup(rng: Generator, near_edge: bool) -> SetUp:
    """Choose along every axis, or raise `NoSignalError`."""
    data_name, interaction_name = pick(rng, DATA_KINDS), pick(rng, INTERACTIONS)
    data_kind, precision = DATA_KINDS[data_name], pick(rng, PRECISIONS)
    live_name, live = "no live periods", None
    if data_kind.needs_live_periods or rng.random() < LIVE_SHARE:
        live_name = pick(rng, LIVE_PERIODS)
        live = LIVE_PERIODS[live_name](rng)
    halo_name = pick_halo(rng, needs_direction=live is not None)
    halo, detector = HALOS[halo_name].draw(rng), draw_detector(rng)
    interaction = INTERACTIONS[interaction_name].draw(rng)
    experiment = Experiment(
        isotopes=isotopes_of(detector.target),
        apparatus=detector.for_reference(),
        live=live,
        halo=halo.parts,
        coupling=interaction.for_reference,
        background=detector.background.for_reference,
    )

    live_days = live_time_rule(live, refinement=2).nodes
    top_speed = halo.parts(halo.values)[0].population.top_speed(live_days).max()
    sight = Sight(experiment.isotopes, experiment.apparatus, top_speed)
    wimp = INTERACTIONS[interaction_name].draw_wimp(rng, sight, near_edge)
    values = {**halo.values, **wimp._asdict()}

    events = log_uniform(rng, FEWEST_EVENTS, data_kind.most_events)
    unit_background = experiment.count(experiment.background)
    background_events = events * uniform(rng, 0.05, 0.5) if unit_background else 0.0
    signal_events = events - background_events
    unit_signal = experiment.count(experiment.signal(values))
    cross_section = _cross_section_for(signal_events, unit_signal)
    exposure = signal_events / (cross_section * unit_signal)

    free = draw_free_parameters(rng, wimp, halo.priors, cross_section, background_events)
    labels = [*detector.labels, halo_name, live_name, interaction_name, _describe(wimp)]
    labels += [f"gap {sight.gap(wimp):.3g} km/s", f"{data_name} of {events:.3g}", precision]
    return SetUp(
        description=f"{', '.join(labels)}; free: {', '.join(free.priors())}",
        precision=precision,
        detector=detector,
        halo=halo,
        interaction=interaction,
        wimp=wimp,
        experiment=experiment,
        values=values,
        exposure=exposure,
        background_rate=background_events / (exposure * unit_background or 1.0),
        signal_events=signal_events,
        truth=Point(values[free.shape_name], cross_section, background_events),
        free=free,
        data=data_kind.draw(rng, Simulator(experiment, values, signal_events, background_events)),
    )


def _cross_section_for(signal_events: float, unit_signal: float) -> float:
    """A cross section for so many events, given those of one kg day and 1 cm^2."""
    if unit_signal <= 0:
        raise NoSignalError
    shortfall = signal_events / (unit_signal * USUAL_EXPOSURE * USUAL_CROSS_SECTION)
    cross_section = USUAL_CROSS_SECTION * shortfall**0.5
    if cross_section > LARGEST_CROSS_SECTION:
        raise NoSignalError
    return cross_section


def _describe(wimp: Wimp) -> str:
    if wimp.splitting:
        return f"{wimp.mass:.3g} GeV {wimp.splitting:+.4g} keV"
    return f"{wimp.mass:.3g} GeV"
