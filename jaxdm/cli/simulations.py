"""The work of the commands that start from a true halo: `jaxdm study`, `simulate` and `spectrum`.

The truth is the halo, the WIMP and the interaction that the flags assume. `study` simulates and
fits many experiments, `simulate` draws the events of one of them, and `spectrum` gives the rate.
Each puts its result into a `Report`. "The paper" is Shan (arXiv:1403.5610).
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.precision import precision
from jaxdm.cli import values
from jaxdm.cli.data_flags import DataSection, data_section
from jaxdm.cli.flags import BatchFlags, DetectorFlags, FitFlags, TruthFlags
from jaxdm.cli.priors_note import priors_note
from jaxdm.cli.report import Report
from jaxdm.cli.values import WORKING_FOLDER
from jaxdm.errors import InputError
from jaxdm.events.events import Events
from jaxdm.inference.provenance import recorded
from jaxdm.io.analyses import catalog
from jaxdm.io.analyses.data_sections import make_detector
from jaxdm.io.analyses.settings import Settings, with_overrides
from jaxdm.io.results.export import events_file
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.physics.rates.modulation import RATE_UNIT
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import make_signal, narrowed_for_checks, signal_reach
from jaxdm.physics.rates.tabulate import tabulate, with_modulation
from jaxdm.physics.time.dates import iso_text
from jaxdm.quantities.checks import non_negative
from jaxdm.results.result import Result
from jaxdm.studies import paper
from jaxdm.studies.study import Study

# The files of the main detector, and of the two that measure the mass.
_EVENT_FILES = ("events.csv", "events_mass_1.csv", "events_mass_2.csv")
_CELLS_OF_TRUE_SPECTRUM = 512  # steps in energy of the curve that is saved with simulated events
_DEFAULT_Q_MAX = 100.0  # keV, as in `Detector`
_STEPS_WITH_SIGNAL, _STEPS_WITHOUT_SIGNAL = 40, 10  # of the default energies of a spectrum


def study(
    report: Report,
    truth: TruthFlags,
    detector_flags: DetectorFlags,
    fitting: FitFlags,
    batch: BatchFlags,
    *,
    chunk: int | None,
    intervals: str,
    redraw_priors: bool,
    fit_interaction: list[str] | None,
) -> None:
    """Simulate many experiments and fit each. With several models, count which of them wins.

    The keywords are passed on to `Study` and its run. `fit_interaction` has the names of the
    interactions to fit, or is None to fit the true one.
    """
    overrides = values.fit_settings(fitting) | {"interaction": fit_interaction}
    settings = with_overrides(Settings(), overrides)
    settings.check(is_mass_measured=truth.reconstruct_mass)
    method = settings.of_method  # these settings, as the chosen --method reads them
    models = method.models(settings.priors)
    assumed_interaction = method.interaction()
    if not assumed_interaction:
        # To a study None means "fit the true one", so --fit-interaction si must be spelled out.
        assumed_interaction = SpinIndependent() if fit_interaction else None
    if truth.halo not in paper.MODELS:  # otherwise --vmax has an effect, on the true halo
        settings.check_v_max(models)
    method_options = method.study_options()
    base_study = dataclasses.replace(
        _study_without_fit(truth, detector_flags, settings),
        method=settings.method,
        intervals=intervals,
        redraw_priors=redraw_priors,
        fit_interaction=assumed_interaction,
        **method_options,
    )

    experiments, seed = batch.experiments, batch.seed
    checkpoint = report.start_checkpoint()
    if not method.needs_model:  # the halo-independent method
        report.set_result(base_study.run(experiments, seed, chunk=chunk, checkpoint=checkpoint))
        return
    result: Result
    if len(models) > 1:
        result = base_study.compare(models, experiments, seed, chunk=chunk, checkpoint=checkpoint)
    else:
        (name,) = models
        model, priors = models[name]
        with_model = dataclasses.replace(base_study, model=model, priors=priors)
        summary = with_model.run(experiments, seed, chunk=chunk, checkpoint=checkpoint)
        result = dataclasses.replace(summary, model=name)
    default_priors = method.wimp_priors(truth.reconstruct_mass)
    report.set_result(result, priors_note(models, default_priors, base_study._fitted_interaction))


def _study_without_fit(
    truth: TruthFlags, detector_flags: DetectorFlags, settings: Settings
) -> Study:
    """Make a study that knows what to simulate, but has no model to fit yet.

    Of the `settings`, only --paper and --vmax matter. With neither --events nor --exposure, each
    data set expects the paper's 500 events.
    """
    has_exposure = detector_flags.exposure is not None
    if truth.events is not None and has_exposure:
        raise InputError("give --events or --exposure, not both: each sets the other")
    if truth.mass_targets and not truth.reconstruct_mass:
        raise InputError("--mass-targets needs --reconstruct-mass")
    expected_events = truth.events
    if expected_events is None and not has_exposure:
        expected_events = paper.EVENTS

    section = data_section(detector_flags)
    mass_detectors = None
    if truth.reconstruct_mass:
        targets = truth.mass_targets or ",".join(paper.MASS_TARGETS)
        mass_detectors = [
            _detector(section | {"target": target}, settings.paper)
            for target in values.two_targets(targets, "--mass-targets")
        ]
    halo_values = values.assignments(truth.halo_parameter, "--halo-parameter")
    if settings.v_max is not None and truth.halo in paper.MODELS:
        halo_values = {"v_max": settings.v_max} | halo_values
    return Study(
        _detector(section, settings.paper),
        catalog.find_halo_or_ensemble(truth.halo, halo_values, WORKING_FOLDER),
        truth.mass,
        cross_section=truth.cross_section,
        density=truth.density,
        expected=expected_events,
        background_fraction=truth.background,
        mass_detectors=mass_detectors,
        interaction=values.one_interaction(truth.interaction),
    )


def _detector(section: DataSection, as_paper: bool) -> Detector:
    """Make the detector that the flags describe, with the paper's target if they name none.

    `section` has those flags as a dictionary. With `as_paper`, the default form factor is the
    paper's.
    """
    return make_detector({"target": paper.TARGET} | section, WORKING_FOLDER, as_paper)


class _DrawnEvents:
    """One detector's simulated events, ready to be printed or written.

    Attributes:
        target: the name of the detector's target.
        exposure: the detector's exposure in kg day.
        energies: the events' energies in keV.
        dates: their dates as ISO text, or None if the detector has no live periods.
    """

    def __init__(self, detector: Detector, events: Events):
        self.target = detector.target.name
        self.exposure = float(detector.exposure)
        self.energies = events.to_numpy()
        self.dates = None
        if events.date is not None:
            self.dates = iso_text(events.date[np.asarray(events.mask)])

    def csv(self) -> bytes:
        """Give the contents of an event file."""
        return events_file(self.energies, self.dates)

    def json_fields(self) -> dict[str, object]:
        """Describe the data set, without its events."""
        return {"target": self.target, "events": len(self.energies), "exposure": self.exposure}


def simulate(
    report: Report,
    truth: TruthFlags,
    detector_flags: DetectorFlags,
    *,
    seed: int,
    index: int,
    as_paper: bool,
    file_name: str | None,
) -> None:
    """Draw the events of experiment number `index` of the study with this `seed`.

    Without an output folder they are printed. With a `file_name` they are written to that file and
    nothing else is. Otherwise the folder gets a file for each detector, and the true spectrum.
    """
    base_study = _study_without_fit(truth, detector_flags, Settings(paper=as_paper))
    if truth.reconstruct_mass and (file_name or not (report.folder or report.as_json)):
        raise InputError("--reconstruct-mass gives three event files: add --out DIR")
    event_lists = base_study.events(index, seed)
    world = base_study._world(seed)  # the detectors with their final exposures, and the signal
    drawn = [
        _DrawnEvents(detector, events)
        for detector, events in zip(world.population.detectors, event_lists, strict=True)
    ]
    main_energies = drawn[0].energies

    if report.folder is None:
        data_sets = _report_events_inline(report, drawn)
    elif file_name:
        data_sets = _report_event_files(report, drawn, [file_name])
    else:
        data_sets = _report_event_files(report, drawn, _EVENT_FILES[: len(drawn)])
        if not report.is_rerun:  # an events.csv that is there may hold a user's real data
            report.refuse_to_overwrite()
        provenance = base_study._provenance_fields(seed, index=index)
        main_detector = world.sources[0].detector
        true_spectrum = tabulate(
            main_detector,
            world.signal_of(index),
            _CELLS_OF_TRUE_SPECTRUM,
            events=main_energies,
            **provenance,
        )
        report.set_result(true_spectrum)
    report.json_fields = {"seed": seed, "events": len(main_energies), "data_sets": data_sets}


def _report_events_inline(report: Report, drawn: Sequence[_DrawnEvents]) -> list[dict[str, object]]:
    """Give each data set's JSON entry, with its events' energies and any dates in it.

    Unless JSON is to be printed, this also sets `report.text` to the first data set's CSV text.
    """
    if not report.as_json:
        report.text = drawn[0].csv().decode().rstrip()
    entries = []
    for events in drawn:
        entry = events.json_fields() | {"energies": events.energies}
        if events.dates is not None:
            entry["dates"] = events.dates
        entries.append(entry)
    return entries


def _report_event_files(
    report: Report, drawn: Sequence[_DrawnEvents], names: Sequence[str]
) -> list[dict[str, object]]:
    """Give each data set's JSON entry, with the name of its event file from `names`.

    This also adds the files' contents to `report.files`, to be written later, and sets
    `report.text` to one line of summary for each file.
    """
    entries, lines = [], []
    for events, name in zip(drawn, names, strict=True):
        report.files[name] = events.csv()
        entries.append(events.json_fields() | {"file": name})
        count = len(events.energies)
        lines.append(f"{name}: {count} events in {events.exposure:.6g} kg day of {events.target}")
    report.text = "\n".join(lines)
    return entries


def spectrum(
    report: Report,
    truth: TruthFlags,
    detector_flags: DetectorFlags,
    *,
    energies: str | None,
    as_paper: bool,
    modulation: bool,
) -> None:
    """Tabulate the rate in events / (kg day keV), at the typed `energies` or else on a grid.

    With `modulation`, the result has the yearly mean, the amplitude and the day of the peak.
    """
    if detector_flags.exposure is not None:
        raise InputError("rates are per kg day, so --exposure does not apply")
    section = data_section(detector_flags)
    energy = None
    if energies is not None:
        energy = non_negative(values.numbers(energies, "--energies"), "an energy")
        section = {"q_max": max(_DEFAULT_Q_MAX, energy.max())} | section

    halo_values = values.assignments(truth.halo_parameter, "--halo-parameter")
    halo = catalog.find_halo(truth.halo, halo_values, WORKING_FOLDER)
    detector = _detector(section, as_paper)
    interaction = values.one_interaction(truth.interaction)
    # The interaction is checked only over the energies that were asked for.
    checked_detector = detector if energy is None else narrowed_for_checks(detector, energy)
    density = LOCAL_DENSITY if truth.density is None else truth.density
    signal = make_signal(
        halo, truth.mass, truth.cross_section, density, interaction, [checked_detector]
    )
    setup = {
        "detector": detector,
        "halo": halo,
        "wimp_mass": truth.mass,
        "cross_section": truth.cross_section,
        "interaction": interaction,
        "density": density,
        "precision": precision(),
    }
    if energy is None:
        energy = _default_energies(detector, signal)
    result = tabulate(detector, signal, energy, unit=RATE_UNIT, **recorded(setup))
    if modulation:
        result = with_modulation(result, detector, signal)
    report.set_result(result)


def _default_energies(detector: Detector, signal: Signal) -> Float[np.ndarray, "energies"]:
    """Choose energies in keV: forty steps up to the signal's endpoint, and ten from there on.

    If the endpoint is at either end of the detector's range, the forty steps cover all of it.
    """
    low, high = detector.q_min, detector.q_max
    endpoint = float(compiled(signal_reach)(detector, signal))
    if np.isclose(endpoint, low) or np.isclose(endpoint, high):
        return np.linspace(low, high, _STEPS_WITH_SIGNAL + 1)
    with_signal = np.linspace(low, endpoint, _STEPS_WITH_SIGNAL, endpoint=False)
    without_signal = np.linspace(endpoint, high, _STEPS_WITHOUT_SIGNAL + 1)
    return np.append(with_signal, without_signal)
