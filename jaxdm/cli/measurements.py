"""The work of the commands that read measured events: `jaxdm fit`, `compare` and `mass`.

Each builds its data sets from the flags or from a TOML analysis file, calls the library, and puts
the result into a `Report`. The windowed method is that of Shan (arXiv:1403.5610): it turns a
spectrum into points of the speed distribution f1, and fits a halo model to those points.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxdm.backend.precision import precision
from jaxdm.cli import values
from jaxdm.cli.data_flags import data_section, target_backgrounds
from jaxdm.cli.flags import FileFlags, InteractionFlags, MeasurementFlags, ResponseFlags
from jaxdm.cli.priors_note import priors_note
from jaxdm.cli.report import Report
from jaxdm.cli.values import WORKING_FOLDER
from jaxdm.errors import InputError, warn
from jaxdm.estimators.binning import Binning
from jaxdm.estimators.mass import MassEstimate
from jaxdm.estimators.mass_result import MassResult
from jaxdm.estimators.points import Points, reconstruct
from jaxdm.inference.analysis import Analysis, ModelFreeAnalysis, WindowedSteps
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.detector_model import WIMP_PRIORS
from jaxdm.inference.provenance import recorded
from jaxdm.inference.summaries.fit import Fit
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.io.analyses.analysis_file import analysis_from_file
from jaxdm.io.analyses.data_sections import make_data_set
from jaxdm.io.analyses.settings import Settings, with_overrides
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.quantities.checks import checked_seed
from jaxdm.studies import paper


def fit(
    report: Report,
    measurement: MeasurementFlags,
    intervals: str | None,
    sample: bool,
    seed: int | None,
) -> None:
    """Fit one halo model, sample its posterior, or measure the halo without a model.

    `intervals`, `sample` and `seed` are the flags of those names. The seed is that of the sampler,
    or of the simulations that calibrate a fit without a model.
    """
    analysis = _make_analysis(measurement)
    if isinstance(analysis, ModelFreeAnalysis) and not sample:
        if intervals is not None:
            raise InputError("--intervals does not apply: this method calibrates its own")
        events = _count_events(analysis.data)
        report.set_result(analysis.fit(seed=seed or 0), events.note, events=events.json_fields)
        return

    if (intervals is not None and sample) or (seed is not None and not sample):
        raise InputError("--seed goes with --sample, and --intervals without it")
    result: Fit | Samples
    if sample:
        seed = checked_seed(seed or 0)
        result = dataclasses.replace(analysis.sample(jax.random.key(seed)), seed=seed)
    else:
        result = analysis.fit(intervals=intervals)
    model_name = next(iter(analysis.models))
    result = dataclasses.replace(result, model=model_name)

    points = result.points if isinstance(result, Fit) else None
    events = _count_events(_all_data_sets(analysis), points)
    report.set_result(result, events.note, _priors_in_force(analysis), events=events.json_fields)
    if points is not None:
        report.text = f"{points}\n\n{result}"


def compare(report: Report, measurement: MeasurementFlags) -> None:
    """Rank models by their evidence. If nothing says what to compare, take Shan's halos.

    In that case, their names are written into `measurement.fitting.model`.
    """
    interactions = values.interaction_settings(measurement.interaction)["interaction"] or ()
    if not (measurement.fitting.model or _is_toml(measurement) or len(interactions) > 1):
        measurement.fitting.model = list(paper.MODELS)
    analysis = _make_analysis(measurement)
    if len(analysis.models) < 2:
        raise InputError("compare needs two or more models, as in --model simple --model shifted")
    events = _count_events(_all_data_sets(analysis))
    result = analysis.compare()
    report.set_result(result, events.note, _priors_in_force(analysis), events=events.json_fields)


def _is_toml(measurement: MeasurementFlags) -> bool:
    """Tell by its suffix whether the command's file is an analysis file rather than a data file."""
    return measurement.file.lower().endswith(".toml")


def _make_analysis(measurement: MeasurementFlags) -> Analysis:
    """Build the analysis of a TOML file, or of one data file that the flags describe."""
    path = values.path_of(measurement.file)
    section = data_section(measurement.detector, measurement.file_format)
    overrides = values.fit_settings(measurement.fitting) | {"mass": measurement.mass}
    overrides |= values.interaction_settings(measurement.interaction)

    if _is_toml(measurement):
        if section:
            raise InputError(
                f"{next(iter(section))} belongs in a [[data]] section of {path}, not in a flag"
            )
        if overrides["model"]:  # a path in --model does not start from the file's folder
            overrides["folder"] = WORKING_FOLDER
        return analysis_from_file(path, overrides)

    settings = with_overrides(Settings(), overrides)
    section = {"target": paper.TARGET, "events": str(path)} | section
    data_set = make_data_set(section, WORKING_FOLDER, settings.paper)
    analysis = settings.analysis([data_set], uses=[None])  # no role, f1 or mass, is prescribed
    _warn_about_exposure(settings, data_set, has_exposure="exposure" in section)
    return analysis


def _warn_about_exposure(settings: Settings, data_set: DataSet, has_exposure: bool) -> None:
    """Warn if --exposure is missing where it matters, or is given where it does not."""
    # Measured amplitudes of the annual modulation count no events.
    has_counts = data_set.events._events_read_and_used(data_set.detector) is not None
    uses_exposure = settings.of_method.uses_exposure
    if has_exposure:
        if not (uses_exposure or settings.subtract_background):
            warn("--exposure has no effect: the windowed method uses only the spectrum's shape")
        return
    if uses_exposure and has_counts:
        warn("no --exposure is given, so the cross section is that for 1 kg day")
    if settings.subtract_background:
        warn("no --exposure is given, so the background that is subtracted is that of 1 kg day")


def _priors_in_force(analysis: Analysis) -> str:
    """Give the lines below the printed table that state each model's priors, defaults included.

    A line reads like "priors of shm: mass=log:3..3000 v0=100..400". The WIMP's default priors are
    left out for the windowed method, which fits only the halo.
    """
    is_windowed = analysis._chain is not None  # the steps from events to points of f1
    defaults = {} if is_windowed else WIMP_PRIORS
    return priors_note(analysis.models, defaults, analysis._options.get("interaction"))


def _all_data_sets(analysis: Analysis) -> list[DataSet]:
    """List each data set once: those that give f1, and then those that measure the mass."""
    data_sets = list(analysis.data)
    if analysis._chain is not None:  # only the windowed method has separate data for the mass
        data_sets += analysis._chain.mass_data
    by_identity = {id(data_set): data_set for data_set in data_sets}
    return list(by_identity.values())


def two_data_sets(
    files: Sequence[str],
    targets: str,
    exposures: str,
    response_flags: ResponseFlags,
    file_flags: FileFlags,
    *,
    background_rates: list[str],
    as_paper: bool,
) -> list[DataSet]:
    """Read the two data sets of `jaxdm mass`.

    The text of `targets` and of `exposures` has an entry for each file, with a comma between. The
    response and the format are the same for both. `background_rates` has the items of
    --background-rate, and `as_paper` is --paper, which chooses that paper's form factor.
    """
    target_names = values.two_targets(targets, "--targets")
    kg_days = values.numbers(exposures, "--exposures", count=2)
    data_sets = []
    for file, target, exposure in zip(files, target_names, kg_days, strict=True):
        section = data_section(response_flags, file_flags)
        section |= target_backgrounds(background_rates, target, target_names)
        section |= {"events": str(values.path_of(file)), "target": target, "exposure": exposure}
        data_sets.append(make_data_set(section, WORKING_FOLDER, as_paper))
    return data_sets


def mass(
    report: Report,
    data_sets: list[DataSet],
    interaction_flags: InteractionFlags,
    *,
    first_bin: float | None,
    mass_cuts: str | None,
    subtract_background: bool,
    as_paper: bool,
) -> None:
    """Measure the WIMP mass from the spectra in two targets, with no halo model.

    The keywords are the flags of those names: the first bin's width in keV, how the targets' upper
    energy cuts are chosen, whether the expected backgrounds are subtracted, and (--paper) whether
    the defaults are those of Shan.
    """
    settings = Settings(
        paper=as_paper, mass_cuts=mass_cuts, subtract_background=subtract_background or None
    )
    chain = WindowedSteps(
        wimp_mass=None,
        mass_data=data_sets,
        binning=Binning(first_bin=first_bin),
        mass_cuts=settings.chosen_mass_cuts(),
        subtract_background=settings.chosen_subtraction(),
        interaction=values.one_interaction(interaction_flags, needs_size=False),
    )
    estimate = jax.device_get(chain.mass())
    points = {}
    if report.folder is not None:  # only the figure needs them
        points = _points_to_draw(data_sets, estimate, subtract_background, chain.interaction)
    setup = {"chain": chain, "interaction": chain.interaction, "precision": precision()}
    result = MassResult(estimate=estimate, points=points, **recorded(setup))
    events = _count_events(data_sets)
    report.set_result(result, events.note, events=events.json_fields)


def _points_to_draw(
    data_sets: list[DataSet],
    estimate: MassEstimate,
    subtract_background: bool,
    interaction: Interaction | None,
) -> dict[str, Points]:
    """Reconstruct the points of f1 in each target, at the measured mass.

    A target that gives no points at this mass is only missing from the figure, and is no error.
    """
    points_by_target = {}
    for data_set in data_sets:
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            points = reconstruct(
                data_set.events,
                data_set.detector,
                float(estimate.best),
                subtract_background=subtract_background,
                interaction=interaction,
            )
            points_by_target[data_set.detector.target.name] = jax.device_get(points)
    return points_by_target


class _Tally(NamedTuple):
    """How many events one data set has, and how many of them the analysis uses."""

    target: str
    read: int
    used: int


class _EventCounts(NamedTuple):
    """The numbers of events, as a line below the printed table and as the JSON key `events`."""

    note: str
    json_fields: dict[str, object]


def _count_events(data_sets: list[DataSet], points: Points | None = None) -> _EventCounts:
    """Count the events that were read and used. Modulation amplitudes have none to count.

    If the first data set gave `points`, they say how many of its events were used, since they may
    end below the detector's q_max.
    """
    tallies = []
    has_dates = False
    for data_set in data_sets:
        if read_and_used := data_set.events._events_read_and_used(data_set.detector):
            tallies.append(_Tally(data_set.detector.target.name, *read_and_used))
            has_dates = has_dates or data_set.events._is_dated
    if points is not None:
        tallies[0] = tallies[0]._replace(used=int(points.events))

    if tallies:
        shares = [f"{tally.used} of {tally.read} in {tally.target}" for tally in tallies]
        note = f"events used: {', '.join(shares)}"
        if has_dates:
            note += "; with their dates"
    else:
        note = "modulation amplitudes, and no events"
    json_fields = {
        "read": sum(tally.read for tally in tallies),
        "used": sum(tally.used for tally in tallies),
        "data_sets": [tally._asdict() for tally in tallies],
    }
    return _EventCounts(note, json_fields)
