"""The commands that read events: fit, compare and mass."""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from jaxdm.backend.precision import precision
from jaxdm.cli import flags, values
from jaxdm.cli.report import Report
from jaxdm.errors import InputError, warn
from jaxdm.estimators.binning import Binning
from jaxdm.estimators.mass import MassEstimate
from jaxdm.estimators.mass_result import MassResult
from jaxdm.estimators.points import Points, reconstruct
from jaxdm.inference.analysis import Analysis, Chain, ModelFreeAnalysis
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.detector_model import WIMP_PRIORS
from jaxdm.inference.provenance import recorded
from jaxdm.inference.summaries.fit import Fit
from jaxdm.io.analyses.analysis_file import analysis_from_file, make_data_set
from jaxdm.io.analyses.settings import Settings, updated
from jaxdm.quantities.checks import seed_value
from jaxdm.studies import paper


def _is_toml(measurement: flags.Measurement) -> bool:
    return measurement.file.lower().endswith(".toml")


def _analysis(measurement: flags.Measurement) -> Analysis:
    path = values.path_of(measurement.file)
    table = values.data_table(measurement.apparatus, measurement.form)
    given = values.settings_of(measurement.fitting) | {"mass": measurement.mass}
    given |= values.scattering_settings(measurement.scattering)
    if _is_toml(measurement):
        if table:
            raise InputError(
                f"{next(iter(table))} belongs in a [[data]] section of {path}, not in a flag"
            )
        return analysis_from_file(path, given | ({"folder": values.HERE} if given["model"] else {}))
    settings = updated(Settings(), given)
    data = make_data_set(
        {"target": paper.TARGET, "events": str(path)} | table, values.HERE, settings.paper
    )
    analysis = settings.analysis([data], [None])
    is_counted = data.events._tally(data.detector) is not None
    if settings.of_method.uses_exposure and "exposure" not in table and is_counted:
        warn("no --exposure is given, so the cross section is that for 1 kg day")
    if settings.subtract_background and "exposure" not in table:
        warn("no --exposure is given, so the background that is subtracted is that of 1 kg day")
    if "exposure" in table and not (
        settings.of_method.uses_exposure or settings.subtract_background
    ):
        warn("--exposure has no effect: the windowed method uses only the spectrum's shape")
    return analysis


def fit(
    report: Report,
    measurement: flags.Measurement,
    intervals: str | None,
    sample: bool,
    seed: int | None,
) -> None:
    analysis = _analysis(measurement)
    if isinstance(analysis, ModelFreeAnalysis) and not sample:
        if intervals is not None:
            raise InputError("--intervals does not apply: this method calibrates its own")
        note, counts = _counted(analysis.data)
        report.result(analysis.fit(seed=seed or 0), note, events=counts)
        return
    if (intervals is not None and sample) or (seed is not None and not sample):
        raise InputError("--seed goes with --sample, and --intervals without it")
    if sample:
        seed = seed_value(seed or 0)
        result: Any = dataclasses.replace(analysis.sample(jax.random.key(seed)), seed=seed)
    else:
        result = analysis.fit(intervals=intervals)
    result = dataclasses.replace(result, model=next(iter(analysis.models)))
    points = result.points if isinstance(result, Fit) else None
    note, counts = _counted(_all_data(analysis), points)
    report.result(result, note, _priors(analysis), events=counts)
    if points is not None:
        report.text = f"{points}\n\n{result}"


def compare(report: Report, measurement: flags.Measurement) -> None:
    interactions = values.scattering_settings(measurement.scattering)["interaction"] or ()
    if not (measurement.fitting.model or _is_toml(measurement) or len(interactions) > 1):
        measurement.fitting.model = list(paper.MODELS)
    analysis = _analysis(measurement)
    if len(analysis.models) < 2:
        raise InputError("compare needs two or more models, as in --model simple --model shifted")
    note, counts = _counted(_all_data(analysis))
    report.result(analysis.compare(), note, _priors(analysis), events=counts)


def _priors(analysis: Analysis) -> str:
    return values.priors_note(
        analysis.models,
        {} if analysis._chain else WIMP_PRIORS,
        analysis._options.get("interaction"),
    )


def _all_data(analysis: Analysis) -> list[DataSet]:
    """Each data set once: those for f1, then those for the mass."""
    data = [*analysis.data, *(analysis._chain.mass_data if analysis._chain else ())]
    return list({id(each): each for each in data}.values())


def two_data_sets(
    files: Sequence[str],
    targets: str,
    exposures: str,
    energies: flags.Range,
    form: flags.FileFormat,
    as_paper: bool,
    backgrounds: list[str],
) -> list[DataSet]:
    columns = values.two_targets(targets, "--targets"), values.numbers(exposures, "--exposures", 2)
    return [
        make_data_set(
            values.data_table(energies, form)
            | values.target_backgrounds(backgrounds, target, columns[0])
            | {"events": str(values.path_of(file)), "target": target, "exposure": exposure},
            values.HERE,
            as_paper,
        )
        for file, target, exposure in zip(files, *columns, strict=True)
    ]


def mass(
    report: Report,
    data: list[DataSet],
    first_bin: float | None,
    cuts: str | None,
    as_paper: bool,
    subtract: bool,
    scattering: flags.Scattering,
) -> None:
    settings = Settings(paper=as_paper, mass_cuts=cuts, subtract_background=subtract or None)
    chain = Chain(
        None,
        data,
        Binning(first_bin=first_bin),
        mass_cuts=settings.cuts(),
        subtract_background=settings.subtraction(),
        interaction=values.one_interaction(scattering, needs_size=False),
    )
    estimate = jax.device_get(chain.mass())
    result = MassResult(
        estimate=estimate,
        points={}
        if report.folder is None
        else _points_to_draw(data, estimate, subtract, chain.interaction),
        **recorded({"chain": chain, "interaction": chain.interaction, "precision": precision()}),
    )
    note, counts = _counted(data)
    report.result(result, note, events=counts)


def _points_to_draw(
    data: list[DataSet], estimate: MassEstimate, subtract: bool, interaction: Any
) -> dict[str, Points]:
    """A target that gives no points at this mass is only missing from the figure."""
    points = {}
    for each in data:
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            found = reconstruct(
                each.events,
                each.detector,
                float(estimate.best),
                subtract_background=subtract,
                interaction=interaction,
            )
            points[each.detector.target.name] = jax.device_get(found)
    return points


def _counted(data: list[DataSet], points: Points | None = None) -> tuple[str, dict[str, Any]]:
    """How many events were read and used. The first data set's `points` may end below q_max."""
    tallies = [(each, each.events._tally(each.detector)) for each in data]
    data = [each for each, tally in tallies if tally]
    read = [tally[0] for _, tally in tallies if tally]
    used = [tally[1] for _, tally in tallies if tally]
    if points is not None:
        used[0] = int(points.events)
    names = [each.detector.target.name for each in data]
    sets = [{"target": t, "read": r, "used": u} for t, r, u in zip(names, read, used, strict=True)]
    note = "events used: " + ", ".join("{used} of {read} in {target}".format(**s) for s in sets)
    dated = "; with their dates" * any(each.events._is_dated for each in data)
    return note + dated if data else "modulation amplitudes, and no events", {
        "read": sum(read),
        "used": sum(used),
        "data_sets": sets,
    }
