"""The commands that start from a true halo: study, simulate and spectrum."""

import dataclasses
from typing import Any

import numpy as np

from jaxdm.backend.compiling import compiled
from jaxdm.backend.precision import precision
from jaxdm.cli import flags, values
from jaxdm.cli.report import Report
from jaxdm.errors import InputError
from jaxdm.inference.provenance import recorded
from jaxdm.io.analyses import catalog
from jaxdm.io.analyses.analysis_file import make_detector
from jaxdm.io.analyses.settings import Settings, updated
from jaxdm.io.results.export import events_file
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.physics.rates.modulation import RATE_UNIT
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import at_energies, make_signal, signal_reach
from jaxdm.physics.rates.tabulate import tabulate, with_modulation
from jaxdm.physics.time.dates import iso_text
from jaxdm.quantities.checks import non_negative
from jaxdm.studies import paper
from jaxdm.studies.study import Study

_EVENT_FILES = ("events.csv", "events_mass_1.csv", "events_mass_2.csv")


def _detector(table: dict[str, Any], as_paper: bool) -> Detector:
    return make_detector({"target": paper.TARGET} | table, values.HERE, as_paper)


def _simulated(truth: flags.Truth, apparatus: flags.Apparatus, settings: Settings) -> Study:
    """A study with nothing to fit yet."""
    if truth.events is not None and apparatus.exposure is not None:
        raise InputError("give --events or --exposure, not both: each sets the other")
    if truth.mass_targets and not truth.reconstruct_mass:
        raise InputError("--mass-targets needs --reconstruct-mass")
    table, pair = values.data_table(apparatus), None
    if truth.reconstruct_mass:
        targets = values.two_targets(
            truth.mass_targets or ",".join(paper.MASS_TARGETS), "--mass-targets"
        )
        pair = [_detector(table | {"target": target}, settings.paper) for target in targets]
    given = values.assignments(truth.halo_parameter)
    if settings.v_max is not None and truth.halo in paper.MODELS:
        given = {"v_max": settings.v_max} | given
    expected = paper.EVENTS if truth.events is None else truth.events
    return Study(
        _detector(table, settings.paper),
        catalog.find_halo(truth.halo, given, values.HERE),
        truth.mass,
        cross_section=truth.cross_section,
        density=truth.density,
        expected=expected if apparatus.exposure is None else None,
        background_fraction=truth.background,
        mass_detectors=pair,
        interaction=values.one_interaction(truth.scattering),
    )


def study(
    report: Report,
    truth: flags.Truth,
    apparatus: flags.Apparatus,
    fitting: flags.Fitting,
    batch: flags.Batch,
    chunk: int | None,
    own: dict[str, Any],
    assumed: list[str] | None,
) -> None:
    settings = updated(Settings(), values.settings_of(fitting) | {"interaction": assumed})
    settings.check(mass_measured=truth.reconstruct_mass)
    method = settings.of_method
    models = method.models(settings.priors)
    options: dict[str, Any] = {"method": settings.method} | own
    options["fit_interaction"] = method.interaction() or (SpinIndependent() if assumed else None)
    if truth.halo not in paper.MODELS:
        settings.check_cut(models)
    options = method.study_options() | options
    simulated = dataclasses.replace(_simulated(truth, apparatus, settings), **options)
    running: dict[str, Any] = {"chunk": chunk, "checkpoint": report.start_checkpoint()}
    if not method.needs_model:
        report.result(simulated.run(batch.experiments, batch.seed, **running))
        return
    if len(models) > 1:
        result: Any = simulated.compare(models, batch.experiments, batch.seed, **running)
    else:
        ((name, (model, priors)),) = models.items()
        fitted = dataclasses.replace(simulated, model=model, priors=priors)
        result = fitted.run(batch.experiments, batch.seed, **running)
        result = dataclasses.replace(result, model=name)
    defaults = method.wimp_priors(truth.reconstruct_mass)
    report.result(result, values.priors_note(models, defaults, simulated._assumed))


def simulate(
    report: Report,
    truth: flags.Truth,
    apparatus: flags.Apparatus,
    seed: int,
    index: int,
    as_paper: bool,
    file: str | None,
) -> None:
    """With a `file` name, write the events there and nothing else."""
    simulated = _simulated(truth, apparatus, Settings(paper=as_paper))
    if truth.reconstruct_mass and (file or not (report.folder or report.as_json)):
        raise InputError("--reconstruct-mass gives three event files: add --out DIR")
    drawn = simulated.events(index, seed)
    energies = [each.to_numpy() for each in drawn]
    dates = [None if e.date is None else iso_text(e.date[np.asarray(e.mask)]) for e in drawn]
    pages = [*map(events_file, energies, dates)] if report.folder or not report.as_json else [b""]
    world = simulated._world(seed)
    sets: list[dict[str, Any]] = [
        {"target": detector.target.name, "events": len(each), "exposure": float(detector.exposure)}
        for detector, each in zip(world.population.detectors, energies, strict=True)
    ]
    if report.folder is None:
        report.text = pages[0].decode().rstrip()
        for each, energy, date in zip(sets, energies, dates, strict=True):
            each |= {"energies": energy} | ({} if date is None else {"dates": date})
    else:
        names = [file] if file else _EVENT_FILES[: len(sets)]
        report.files = dict(zip(names, pages, strict=True))
        sets = [each | {"file": name} for each, name in zip(sets, names, strict=True)]
        lines = (
            "{file}: {events} events in {exposure:.6g} kg day of {target}".format(**s) for s in sets
        )
        report.text = "\n".join(lines)
    if report.folder is not None and not file:
        if not report.is_rerun:
            report.protect()
        about = simulated._about(seed, index=index)
        report.result(
            tabulate(world.sources[0].detector, world.signal, 512, events=energies[0], **about)
        )
    report.content = {"seed": seed, "events": len(energies[0]), "data_sets": sets}


def spectrum(
    report: Report,
    truth: flags.Truth,
    apparatus: flags.Apparatus,
    energies: str | None,
    as_paper: bool,
    modulation: bool,
) -> None:
    if apparatus.exposure is not None:
        raise InputError("rates are per kg day, so --exposure does not apply")
    table, energy = values.data_table(apparatus), None
    if energies is not None:
        energy = non_negative(values.numbers(energies, "--energies"), "an energy")
        table = {"q_max": max(100.0, energy.max())} | table
    halo = catalog.find_halo(truth.halo, values.assignments(truth.halo_parameter), values.HERE)
    detector, interaction = _detector(table, as_paper), values.one_interaction(truth.scattering)
    wimp = truth.mass, truth.cross_section, truth.density, interaction
    signal = make_signal(
        halo, *wimp, [detector if energy is None else at_energies(detector, energy)]
    )
    given = {"halo": halo, "wimp_mass": truth.mass, "cross_section": truth.cross_section}
    given["interaction"] = interaction
    setup = {"detector": detector, **given, "density": truth.density, "precision": precision()}
    if energy is None:
        energy = _even_energies(detector, signal)
    found = tabulate(detector, signal, energy, unit=RATE_UNIT, **recorded(setup))
    report.result(with_modulation(found, detector, signal) if modulation else found)


def _even_energies(detector: Detector, signal: Signal) -> np.ndarray:
    """Forty steps up to the signal's endpoint, and ten over the rest of the range."""
    low, high = detector.q_min, detector.q_max
    reach = float(compiled(signal_reach)(detector, signal))
    if np.isclose(reach, low) or np.isclose(reach, high):
        return np.linspace(low, high, 41)
    return np.append(np.linspace(low, reach, 40, endpoint=False), np.linspace(reach, high, 11))
