"""The work of `jaxdm limit`, which sets an upper limit on the cross section at each WIMP mass.

It gathers the arguments of `jaxdm.limit` from the flags and, if there is one, from a TOML analysis
file. A flag takes the place of the file's value. Here a prior is either a fixed value or a range,
which is the uncertainty of a background, of the detector or of the halo.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from jaxdm.cli import values
from jaxdm.cli.data_flags import DataSection, data_section
from jaxdm.cli.flags import DetectorFlags, FileFlags, InteractionFlags, LimitFlags
from jaxdm.cli.priors_note import priors_line
from jaxdm.cli.report import Report
from jaxdm.cli.values import WORKING_FOLDER
from jaxdm.ensembles.ensemble import HaloEnsemble
from jaxdm.errors import InputError, warn
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.detector_model import background_names
from jaxdm.inference.parameters.axes import central_value
from jaxdm.inference.parameters.models import Model, model_parameters, with_default_priors
from jaxdm.inference.parameters.priors import Gaussian, Prior, Priors
from jaxdm.io.analyses import catalog
from jaxdm.io.analyses.analysis_file import file_contents
from jaxdm.io.analyses.data_sections import make_data_set, make_detector
from jaxdm.io.analyses.ensembles import names_an_ensemble
from jaxdm.io.analyses.interactions import find_interaction
from jaxdm.io.analyses.prior_text import parse_priors
from jaxdm.io.analyses.python_files import is_reference, load_reference
from jaxdm.io.analyses.settings import Settings, formula_parameters, with_overrides
from jaxdm.io.tables.meaning.published_limits import read_limit_curve
from jaxdm.limits.limit import limit
from jaxdm.limits.statistics.named import as_statistic, usual_statistic
from jaxdm.limits.statistics.statistic import Statistic
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.quantities.parameter import model_parameter
from jaxdm.studies import paper

_LimitData = list[DataSet] | DataSet | Detector
"""The data sets of a TOML file, the one of the flags, or a detector alone for its sensitivity."""

# A limit scans the mass and bounds the rate's normalization, so these parameters take no prior.
_SCANNED = {"mass", "cross_section", "strength"}
# The arguments of `jaxdm.limit` that are both flags and keys of a file's [limit] section.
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
# The options that only the likelihood-ratio statistics, profile and cls, take.
_LIKELIHOOD_OPTIONS = ("toys", "bins", "power_constraint")
_DEFAULT_MASSES = "log:5..1000:24"
_DEFAULT_HALO = "shm"
_LOG_GRID = re.compile(r"\s*log:(?P<low>.+?)\.\.(?!\.)(?P<high>.+):\s*(?P<count>\d{1,4})\s*")


def set_limit(
    report: Report,
    file: str | None,
    detector_flags: DetectorFlags,
    file_flags: FileFlags,
    interaction_flags: InteractionFlags,
    limit_flags: LimitFlags,
) -> None:
    """Compute the upper limit, and store it in `report`, which gathers the command's output.

    The data come from `file`, which is a TOML analysis or a file of measured data, or from --count.
    Without data the result is the detector's expected sensitivity. The published limits that
    --curve names are added to the result.
    """
    section = data_section(detector_flags, file_flags)
    if limit_flags.count is not None:
        section["count"] = limit_flags.count
    if limit_flags.background_events is not None:
        section["background_events"] = limit_flags.background_events
    overrides = values.interaction_settings(interaction_flags)
    flag_priors = parse_priors(limit_flags.prior or ())
    settings, data = _settings_and_data(file, section, overrides | {"priors": flag_priors})
    if scanned := _SCANNED & set(flag_priors):
        raise InputError(f"a limit scans the mass and bounds the rate: leave out {min(scanned)}")

    interaction = _interaction(settings)
    options = _options(limit_flags, settings)
    backgrounds = _names_of_backgrounds(data)
    if not _takes_uncertainties(options.get("statistic"), data, has_background=bool(backgrounds)):
        # The file may have been written for profile or cls, so its uncertainties and options give
        # way. What the flags ask for stays, and `limit` may refuse it.
        file_priors = _without(settings.priors, set(flag_priors))
        fixed_priors = _fixed_at_centres(file_priors, backgrounds)
        settings = dataclasses.replace(settings, priors=fixed_priors | flag_priors)
        options = _set_aside_likelihood_options(options, limit_flags, settings)

    halos, priors = _halos_and_priors(limit_flags, settings, flag_priors)
    curves = {path: read_limit_curve(values.path_of(path)) for path in limit_flags.curve or ()}
    result = limit(
        data,
        _masses(options.pop("masses")),
        halo=cast(Mapping[str, Model], halos) if len(halos) > 1 else next(iter(halos.values())),
        priors=priors,
        interaction=interaction,
        checkpoint=report.start_checkpoint(),
        **options,
    )
    note = priors_line(", ".join(halos), priors, defaults={})
    report.set_result(dataclasses.replace(result, curves=curves), note)


def _settings_and_data(
    file: str | None, section: DataSection, overrides: Mapping[str, object]
) -> tuple[Settings, _LimitData]:
    """Read the settings and the data, from a TOML file or else from the flags.

    Args:
        file: a TOML analysis, a file of measured data, or None.
        section: the flags that describe the detector and the data.
        overrides: the flags that are settings.
    """
    if file is not None and file.lower().endswith(".toml"):
        if section:
            raise InputError(f"{next(iter(section))} belongs in a [[data]] section, not in a flag")
        contents = file_contents(values.path_of(file), overrides)
        return contents.settings, contents.data_sets

    if "exposure" not in section:
        warn("no --exposure is given, so the limit is that for 1 kg day")
    settings = with_overrides(Settings(), overrides)
    section = {"target": paper.TARGET} | section
    if file is not None:
        section["events"] = str(values.path_of(file))
    if "events" in section or "count" in section:
        return settings, make_data_set(section, WORKING_FOLDER, as_paper=False)
    return settings, make_detector(section, WORKING_FOLDER, as_paper=False)


def _interaction(settings: Settings) -> Interaction | None:
    """Make the one interaction. It needs no coupling strength, since the limit bounds that."""
    names = settings.interaction or ["si"]
    if len(names) > 1:
        raise InputError("a limit takes one interaction")
    return find_interaction(
        names[0], settings.interaction_parameters, settings.interaction_folder, needs_size=False
    )


def _options(limit_flags: LimitFlags, settings: Settings) -> dict[str, Any]:
    """Merge the file's [limit] section and the flags into keyword arguments of `jaxdm.limit`."""
    options = {"masses": _DEFAULT_MASSES, **settings.limit}
    for name in _OPTIONS:
        if (value := getattr(limit_flags, name)) is not None:
            options[name] = value
    if is_reference(options.get("statistic", "")):
        folder = WORKING_FOLDER if limit_flags.statistic else settings.folder
        options["statistic"] = load_reference(options["statistic"], folder)
    return options


def _masses(given: str | list[float]) -> list[float] | Float[np.ndarray, "masses"]:
    """Read the WIMP masses in GeV from a list, from "5,10,20", or from "log:LOW..HIGH:COUNT"."""
    if not isinstance(given, str):
        return given
    grid = _LOG_GRID.fullmatch(given)
    if grid is None:
        return values.numbers(given, "--masses")
    low, high = values.numbers(f"{grid['low']},{grid['high']}", "--masses", count=2)
    if min(low, high) <= 0:
        raise InputError("--masses must be above zero")
    return np.geomspace(low, high, int(grid["count"]))


def _data_sets(data: _LimitData) -> list[DataSet]:
    """List the data sets, of which a detector alone has none."""
    if isinstance(data, list):
        return data
    return [data] if isinstance(data, DataSet) else []


def _names_of_backgrounds(data: _LimitData) -> list[str]:
    """List the names under which the detectors' backgrounds take priors.

    Each background has one parameter, with a name such as "background" or "background_radon_2".
    """
    if isinstance(data, Detector):
        detectors = [data]
    else:
        detectors = [data_set.detector for data_set in _data_sets(data)]
    return [name for names in background_names(detectors) for name in names]


def _takes_uncertainties(
    statistic: str | Statistic | type[Statistic] | None, data: _LimitData, has_background: bool
) -> bool:
    """Say whether the statistic fits a likelihood, and so accepts priors that are ranges.

    That holds for profile and cls. None stands for the default statistic, which depends on the data
    and on whether any detector has a background.
    """
    observations = [data_set.events for data_set in _data_sets(data)]
    chosen = statistic or usual_statistic(observations, has_background)
    return as_statistic(chosen, {})._fits_likelihood


def _fixed_at_centres(priors: Priors, backgrounds: Sequence[str]) -> dict[str, Any]:
    """Replace each range among the priors by its central value, with a warning.

    This is for a statistic that takes no uncertainties. The centre of a Gaussian is its mean. Any
    other range of one of the `backgrounds` is dropped, which leaves that background as its detector
    has it. The priors of the `_SCANNED` parameters are dropped too.
    """
    fixed = _without(priors, _SCANNED)
    uncertain = [name for name, prior in fixed.items() if isinstance(prior, Prior)]
    if uncertain:
        warn(f"only profile and cls take uncertainties, so these are fixed: {', '.join(uncertain)}")
    for name in uncertain:
        prior = fixed.pop(name)
        if isinstance(prior, Gaussian):
            fixed[name] = prior.mean
        elif name not in backgrounds:
            fixed[name] = central_value(model_parameter(name), prior)
    return fixed


def _set_aside_likelihood_options(
    options: dict[str, Any], limit_flags: LimitFlags, settings: Settings
) -> dict[str, Any]:
    """Return `options` without the `_LIKELIHOOD_OPTIONS` that only the TOML file sets, and warn.

    This is for a statistic that fits no likelihood. Nothing is dropped unless --statistic chose it.
    """
    only_in_file = [
        name
        for name in _LIKELIHOOD_OPTIONS
        if name in settings.limit and getattr(limit_flags, name) is None
    ]
    if not (limit_flags.statistic and only_in_file):
        return options
    warn(
        f"the file's {', '.join(only_in_file)} do not apply to {limit_flags.statistic}, "
        "and are set aside"
    )
    return _without(options, set(only_in_file))


def _parameters_of_models(settings: Settings) -> set[str]:
    """Name the parameters of the file's halo models. No ensemble is read or learned for that."""
    parameters = formula_parameters(settings)
    if any(map(names_an_ensemble, settings.model or ())):
        parameters.add("z")
    return parameters


def _halos_and_priors(
    limit_flags: LimitFlags, settings: Settings, flag_priors: Priors
) -> tuple[Mapping[str, Model | HaloEnsemble], Priors]:
    """Make the halos, by their names, and give the priors that are left for the likelihood.

    --halo replaces the file's halos, and --halo-parameter replaces a prior of the same name. If a
    halo's parameter has a range, the halo stays a model (the function that makes it), and all its
    values stay among the priors. Otherwise each halo is made from its values.
    """
    flag_names = values.all_names(limit_flags.halo)
    names = flag_names or settings.model or [_DEFAULT_HALO]
    folder = WORKING_FOLDER if flag_names else settings.folder
    halo_values = values.assignments(limit_flags.halo_parameter, "--halo-parameter")
    if len(names) > 1 and any(map(names_an_ensemble, names)):
        raise InputError("an ensemble takes a limit of its own: give it as the only halo")
    # An ensemble stays whole, and has no parameters to give values to.
    models = {
        name: catalog.find_model(name, folder) for name in names if not names_an_ensemble(name)
    }
    halo_parameters = {key for model in models.values() for key in model_parameters(model)}

    priors = _without(settings.priors, _SCANNED)
    if flag_names:  # the file's halos are set aside, with the priors that only they would take
        only_in_file = _parameters_of_models(settings) - halo_parameters
        typed = only_in_file & set(flag_priors)
        if not models:  # those stay, for a learned model to take or for `limit` to refuse
            only_in_file -= typed
        elif typed:
            warn(f"--prior {', '.join(sorted(typed))} is set aside: no halo of --halo takes it")
        priors = _without(priors, only_in_file)
    if not models:
        ensemble = catalog.find_halo_or_ensemble(names[0], halo_values, folder)
        if not isinstance(ensemble, HaloEnsemble):
            priors = with_default_priors(ensemble, priors)
        return {names[0]: ensemble}, priors
    priors = _without(priors, set(halo_values))

    if any(isinstance(priors.get(name), Prior) for name in halo_parameters):
        if len(models) > 1:
            raise InputError("with several halos, give their parameters values and not ranges")
        return models, priors | halo_values

    halo_values |= {name: priors.pop(name) for name in halo_parameters & set(priors)}
    halos = {}
    for name, model in models.items():
        # A value that no halo takes is passed on, so that `find_halo` refuses it.
        only_of_other_halos = halo_parameters - set(model_parameters(model))
        halos[name] = catalog.find_halo(name, _without(halo_values, only_of_other_halos), folder)
    return halos, priors


def _without(entries: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    """Copy a dictionary, leaving out the entries of these names."""
    return {name: value for name, value in entries.items() if name not in names}
