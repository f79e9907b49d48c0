"""From a `[[data]]` section of an analysis file to a detector and its data.

The command line rewrites its flags as such a section, so they come here too. The data are one of:

    events = "FILE"            a file of events, of a histogram or of modulation amplitudes
    events = [...]             the energies themselves, with `dates` if they have any
    edges, counts              a histogram
    edges, amplitudes, errors  the amplitude of the yearly modulation in each bin
    count                      only the number of events in the whole range
    response, counts           counts in the bins of a response matrix (see `binned.py`)

Throughout, `folder` is where relative paths start, and `as_paper` makes the default form factor
that of Shan (arXiv:1403.5610). Energies are in keV, or in keVee (electron-equivalent keV) for a
detector with a quenching factor.
"""

import pathlib
from typing import Any

from jaxdm.errors import InputError
from jaxdm.events.amplitudes import Amplitudes
from jaxdm.events.counts import Counts
from jaxdm.events.events import Events
from jaxdm.events.histogram import Histogram
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.io.analyses.binned import binned_data_set
from jaxdm.io.analyses.curve_text import FILE_KEYS, make_curve, reader_options
from jaxdm.io.analyses.keys import NUMBER, KeyTypes, TomlTable, is_number
from jaxdm.io.tables.formats.path_options import relative_to_folder
from jaxdm.io.tables.meaning.curves import CurveKind
from jaxdm.io.tables.meaning.dates import read_periods
from jaxdm.io.tables.meaning.measured import DATA_KINDS, read_measured
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.time.dates import as_moments
from jaxdm.quantities.checks import one_of
from jaxdm.studies import paper

_CURVE = (*NUMBER, str, list, dict)  # the forms that `make_curve` takes
DATA_KEYS: KeyTypes = {
    "events": (str, list),
    "kind": (str,),
    "edges": (list,),
    "amplitudes": (list,),
    "errors": (list,),
    "counts": (list, str),
    "response": (str, dict),
    "live": (str, list),
    "dates": (str, int, list),
    "date_format": (str,),
    "use": (str, list),
    "target": (str, dict),
    "form_factor": (str,),
    "q_min": NUMBER,
    "q_max": NUMBER,
    "exposure": NUMBER,
    "count": NUMBER,
    "background_events": NUMBER,
    "efficiency": _CURVE,
    "true_efficiency": _CURVE,
    "resolution": _CURVE,
    "background": _CURVE,
    "quenching_factor": _CURVE,
    "backgrounds": (dict,),
    **FILE_KEYS,
}
_DATE_KEYS = ("dates", "date_format")
_HISTOGRAM_KEYS = {"edges", "counts"}
_AMPLITUDE_KEYS = {"edges", "amplitudes", "errors"}
_BIN_KEYS = _HISTOGRAM_KEYS | _AMPLITUDE_KEYS


def make_detector(section: TomlTable, folder: pathlib.Path, as_paper: bool) -> Detector:
    """Make the detector that a section describes. Any data in the section are ignored."""
    arguments = _arguments_of_any_detector(section, folder, as_paper)
    arguments |= _entries(section, "q_min", "q_max")
    is_quenched = "quenching_factor" in section
    if is_quenched and "quenching" in section:
        raise InputError(
            "give quenching, which turns a file's keVee into recoil keV, or quenching_factor, "
            "which keeps the whole analysis in keVee, not both"
        )

    def in_measured_energy(given: object, kind: CurveKind) -> Any:
        """Turn a key's value into a curve of the measured energy, in keVee if `is_quenched`."""
        return make_curve(given, kind, folder, in_kevee=is_quenched)

    efficiency = in_measured_energy(section.get("efficiency"), "efficiency")
    true_efficiency = make_curve(section.get("true_efficiency"), "efficiency", folder)
    resolution = in_measured_energy(section.get("resolution"), "resolution")
    background = in_measured_energy(section.get("background"), "background")
    quenching = make_curve(section.get("quenching_factor"), "quenching", folder)
    if "backgrounds" in section:
        background = {
            name: in_measured_energy(given, "background")
            for name, given in section["backgrounds"].items()
        }
    if "background_events" in section:
        if background is not None:
            raise InputError("give the background as a rate or as background_events, not both")
        background = Counts(section["background_events"])
    return Detector(
        efficiency=efficiency,
        true_efficiency=true_efficiency,
        resolution=resolution,
        background=background,
        quenching=quenching,
        **arguments,
    )


def _arguments_of_any_detector(
    section: TomlTable, folder: pathlib.Path, as_paper: bool
) -> dict[str, Any]:
    """Give the keyword arguments `target`, `live`, `form_factor` and, if stated, `exposure`.

    A detector takes these whether it has curves of energy or a response matrix. If `live` is a
    path, the live periods are read from that file. A section is refused if it has no target, or has
    both `background` and `backgrounds`.
    """
    if "target" not in section:
        raise InputError("the target is missing: name it, such as Ge76 or Xe")
    if "background" in section and "backgrounds" in section:
        raise InputError("name every background of a data set, or none")
    live = section.get("live")
    if isinstance(live, str):  # the path of a table of live periods
        live = as_moments(read_periods(relative_to_folder(live, folder)))
    default_form_factor = paper.FORM_FACTOR if as_paper else "helm"
    return {
        **_entries(section, "target", "exposure"),
        "live": live,
        "form_factor": section.get("form_factor") or default_form_factor,
    }


def make_data_set(section: TomlTable, folder: pathlib.Path, as_paper: bool) -> DataSet:
    """Make the data and the detector that a section describes."""
    if "response" in section:
        detector_arguments = _arguments_of_any_detector(section, folder, as_paper)
        return binned_data_set(section, folder, detector_arguments)
    if isinstance(section.get("counts"), str):
        raise InputError("counts in a file need a response; for a histogram in keV, use events")
    detector = make_detector(section, folder, as_paper)
    if "count" in section:
        return DataSet(_bare_count(section), detector)

    kind = one_of(section["kind"], DATA_KINDS, "kind") if "kind" in section else None
    written_kind = _kind_of_keys(section)
    if isinstance(section.get("events"), str):
        options = reader_options(
            _entries(section, *FILE_KEYS), folder, in_kevee=detector.quenching is not None
        )
        options |= _entries(section, *_DATE_KEYS)
        path = relative_to_folder(section["events"], folder)
        has_live_periods = detector.live is not None
        # None accepts any kind of data: the user's `kind` decides, or else the file's header.
        return DataSet(read_measured(path, None, has_live_periods, kind=kind, **options), detector)

    if kind not in (None, written_kind):
        raise InputError(
            f"kind is {kind!r}, but a histogram has edges and counts, and a list events"
        )
    _refuse_file_options(section, written_kind)
    if written_kind == "events":
        return DataSet(_listed_events(section), detector)
    return DataSet(_listed_bins(section), detector)


def _bare_count(section: TomlTable) -> Counts:
    """Give the section's `count`, its total number of events, and refuse other data beside it."""
    keys_of_other_data = {"events", "kind", *_DATE_KEYS, *FILE_KEYS, *_BIN_KEYS}
    for key in section:
        if key in keys_of_other_data:
            raise InputError(f"count is all the data, so {key} does not apply beside it")
    return Counts(section["count"])


def _kind_of_keys(section: TomlTable) -> str:
    """Say which data the section's keys call for: "events", "histogram" or "amplitudes"."""
    bin_keys = _BIN_KEYS & set(section)
    if not bin_keys:
        return "events"
    if section.get("events") is None:
        if bin_keys == _HISTOGRAM_KEYS:
            return "histogram"
        if bin_keys == _AMPLITUDE_KEYS:
            return "amplitudes"
    raise InputError(
        "a histogram in the file has both edges and counts, and no events; "
        "amplitudes have edges and errors"
    )


def _refuse_file_options(section: TomlTable, kind: str) -> None:
    """Refuse the keys that say how to read a file, in a section that lists its data itself.

    `kind` is that of the listed data. If it is "events", a list of their `dates` is allowed.
    """
    for key, value in _entries(section, *FILE_KEYS, *_DATE_KEYS).items():
        dates_the_events = key == "dates" and isinstance(value, list) and kind == "events"
        if not dates_the_events:
            raise InputError(f"{key} applies only to events in a file")


def _listed_events(section: TomlTable) -> Events:
    """Give the events whose energies, and perhaps dates, are listed in the section."""
    energies = section.get("events")
    if energies is None or not all(is_number(energy) for energy in energies):
        raise InputError("events must be a file's path, or a list of energies in keV")
    return Events(energies, date=section.get("dates"))


def _listed_bins(section: TomlTable) -> Histogram | Amplitudes:
    """Give the histogram or the modulation amplitudes that are listed in the section."""
    numbers = []
    for edge in section["edges"]:  # one edge, or the [low, high] of one bin
        numbers += edge if isinstance(edge, list) else [edge]
    for column in _entries(section, "counts", "amplitudes", "errors").values():
        numbers += column
    if not all(is_number(number) for number in numbers):
        raise InputError("edges and counts are lists of numbers, as are amplitudes and errors")
    if "counts" in section:
        return Histogram(section["edges"], section["counts"])
    return Amplitudes(section["edges"], section["amplitudes"], section["errors"])


def _entries(section: TomlTable, *keys: str) -> dict[str, Any]:
    """Pick those of the `keys` that the section has, with their values."""
    return {key: section[key] for key in keys if key in section}
