"""The command that sets limits."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxdm.cli import flags, values
from jaxdm.cli.report import Report
from jaxdm.errors import InputError, warn
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.detector_model import background_names
from jaxdm.inference.parameters.axes import central_value
from jaxdm.inference.parameters.models import model_parameters
from jaxdm.inference.parameters.priors import Gaussian, Prior, Priors
from jaxdm.io.analyses import catalog
from jaxdm.io.analyses.analysis_file import file_contents, make_data_set, make_detector
from jaxdm.io.analyses.interactions import find_interaction
from jaxdm.io.analyses.prior_text import parse_priors
from jaxdm.io.analyses.python_files import is_reference, load_reference
from jaxdm.io.analyses.settings import Settings, updated
from jaxdm.io.tables.meaning.published_limits import read_limit_curve
from jaxdm.limits.limit import limit
from jaxdm.limits.statistics.named import as_statistic, usual_statistic
from jaxdm.quantities.parameter import argument_named
from jaxdm.studies import paper

_SCANNED = {"mass", "cross_section", "strength"}
_OPTIONS = (
    "masses",
    "statistic",
    "cl",
    "toys",
    "seed",
    "bins",
    "cells",
    "density",
    "power_constraint",
)
_OF_LIKELIHOODS = ("toys", "bins", "power_constraint")
_MASSES = "log:5..1000:24"


def _masses(given: str | list[float]) -> Any:
    if not isinstance(given, str):
        return given
    if not (match := re.fullmatch(r"\s*log:(.+?)\.\.(?!\.)(.+):\s*(\d{1,4})\s*", given)):
        return values.numbers(given, "--masses")
    ends = values.numbers(f"{match[1]},{match[2]}", "--masses", 2)
    if min(ends) <= 0:
        raise InputError("--masses must be above zero")
    return np.geomspace(ends[0], ends[1], int(match[3]))


def _contents(
    file: str | None, table: dict[str, Any], given: dict[str, Any]
) -> tuple[Settings, Any]:
    """The settings, and the data sets or the detector."""
    if file is not None and file.lower().endswith(".toml"):
        if table:
            raise InputError(f"{next(iter(table))} belongs in a [[data]] section, not in a flag")
        return file_contents(values.path_of(file), given)[:2]
    if "exposure" not in table:
        warn("no --exposure is given, so the limit is that for 1 kg day")
    table, settings = {"target": paper.TARGET} | table, updated(Settings(), given)
    if file is not None:
        table["events"] = str(values.path_of(file))
    if "events" in table or "count" in table:
        return settings, make_data_set(table, values.HERE, False)
    return settings, make_detector(table, values.HERE, False)


def _halos(own: flags.Exclusion, settings: Settings) -> tuple[dict[str, Any], dict[str, Any]]:
    """The halos by name, and the priors that are left for the likelihood."""
    priors = {k: v for k, v in settings.priors.items() if k not in _SCANNED}
    folder = values.HERE if own.halo else settings.folder
    names = [name for text in own.halo or () for name in values.model_names(text)]
    models = {name: catalog.find_model(name, folder) for name in names or settings.model or ["shm"]}
    known = {key for model in models.values() for key in model_parameters(model)}
    for name in settings.model or () if names else ():  # the file's own halo is set aside
        others = set(model_parameters(catalog.find_model(name, settings.folder))) - known
        priors = {k: v for k, v in priors.items() if k not in others}
    given = values.assignments(own.halo_parameter)
    priors = {k: v for k, v in priors.items() if k not in given}
    if any(isinstance(priors.get(name), Prior) for name in known):
        if len(models) > 1:
            raise InputError("with several halos, give their parameters values and not ranges")
        return models, priors | given
    given |= {name: priors.pop(name) for name in known & set(priors)}
    halos = {}
    for name, model in models.items():
        taken = {k: v for k, v in given.items() if k in model_parameters(model) or k not in known}
        halos[name] = catalog.find_halo(name, taken, folder)
    return halos, priors


def _certain(priors: Priors, backgrounds: list[str]) -> dict[str, Any]:
    """A file's priors for a statistic that takes no uncertainty: their centres."""
    kept = {k: v for k, v in priors.items() if k not in _SCANNED}
    ranges = [name for name, prior in kept.items() if isinstance(prior, Prior)]
    if ranges:
        warn(f"only profile and cls take uncertainties, so these are fixed: {', '.join(ranges)}")
    for name in ranges:
        prior = kept.pop(name)
        if isinstance(prior, Gaussian):
            kept[name] = prior.mean
        elif name not in backgrounds:  # a background is then as the detector has it
            kept[name] = central_value(argument_named(name), prior)
    return kept


def _takes_uncertainties(statistic: Any, sets: list[Any], has_background: bool) -> bool:
    observations = [each.events for each in sets if isinstance(each, DataSet)]
    chosen = statistic or usual_statistic(observations, has_background)
    return as_statistic(chosen, {})._fits_likelihood


def limits(
    report: Report,
    file: str | None,
    table: dict[str, Any],
    scattering: flags.Scattering,
    own: flags.Exclusion,
) -> None:
    given = values.scattering_settings(scattering) | {"priors": parse_priors(own.prior or ())}
    counts = {"count": own.count, "background_events": own.background_events}
    table = table | {key: number for key, number in counts.items() if number is not None}
    settings, data = _contents(file, table, given)
    if scanned := _SCANNED & set(given["priors"]):
        raise InputError(f"a limit scans the mass and bounds the rate: leave out {min(scanned)}")
    name, *others = settings.interaction or [None]  # type: ignore[list-item]
    if others:
        raise InputError("a limit takes one interaction")
    interaction = find_interaction(
        name, settings.interaction_parameters, settings.interaction_folder, False
    )
    options = {"masses": _MASSES, **settings.limit}
    options |= {key: getattr(own, key) for key in _OPTIONS if getattr(own, key) is not None}
    if is_reference(options.get("statistic", "")):
        folder = values.HERE if own.statistic else settings.folder
        options["statistic"] = load_reference(options["statistic"], folder)
    sets: list[Any] = data if isinstance(data, list) else [data]
    detectors = [getattr(each, "detector", each) for each in sets]
    backgrounds = [name for names in background_names(detectors) for name in names]
    if not _takes_uncertainties(options.get("statistic"), sets, bool(backgrounds)):
        of_file = {k: v for k, v in settings.priors.items() if k not in given["priors"]}
        priors = _certain(of_file, backgrounds) | given["priors"]
        settings = dataclasses.replace(settings, priors=priors)
        idle = [
            key for key in _OF_LIKELIHOODS if key in settings.limit and getattr(own, key) is None
        ]
        if own.statistic and idle:
            warn(f"the file's {', '.join(idle)} do not apply to {own.statistic}, and are set aside")
            options = {key: value for key, value in options.items() if key not in idle}
    halos, priors = _halos(own, settings)
    curves = {path: read_limit_curve(values.path_of(path)) for path in own.curve or ()}
    halo = halos if len(halos) > 1 else next(iter(halos.values()))
    found = limit(
        data,
        _masses(options.pop("masses")),
        halo=halo,
        priors=priors,
        interaction=interaction,
        checkpoint=report.start_checkpoint(),
        **options,
    )
    note = values.priors_note({", ".join(halos): (None, priors)}, {})
    report.result(dataclasses.replace(found, curves=curves), note)
