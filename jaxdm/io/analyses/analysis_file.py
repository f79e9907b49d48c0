"""The TOML file that describes an analysis."""

import io
import os
import pathlib
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from jaxdm.errors import InputError
from jaxdm.events.amplitudes import Amplitudes
from jaxdm.events.counts import Counts
from jaxdm.events.events import Events
from jaxdm.events.histogram import Histogram
from jaxdm.inference.analysis import Analysis
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.io.analyses.binned import binned_data_set
from jaxdm.io.analyses.curve_text import FILE_KEYS, file_options, make_curve
from jaxdm.io.analyses.keys import NUMBER, checked
from jaxdm.io.analyses.prior_text import parse_prior
from jaxdm.io.analyses.settings import Settings, form_factor, updated
from jaxdm.io.tables.formats.path_options import located
from jaxdm.io.tables.formats.text import text_encoding
from jaxdm.io.tables.meaning.curves import CurveKind
from jaxdm.io.tables.meaning.dates import read_periods
from jaxdm.io.tables.meaning.measured import DATA_KINDS, read_measured
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.time.dates import as_moments
from jaxdm.quantities.checks import one_of, whole
from jaxdm.results.inputs import note_file, remembering

FORMAT_VERSION = 1
_MOST_BYTES = 2**24
_KEYS = {
    "version": (int,),
    "data": (list,),
    "priors": (dict,),
    **dict.fromkeys(("model", "interaction"), (str, list)),
    **dict.fromkeys(("interaction_parameters", "limit"), (dict,)),
    **dict.fromkeys(("method", "normalization", "mass_cuts", "mass_error"), (str,)),
    **dict.fromkeys(("paper", "full_covariance", "subtract_background"), (bool,)),
    **dict.fromkeys(("mass", "v_max", "first_bin"), NUMBER),
    **dict.fromkeys(("bins", "cells", "window", "toys", "steps"), (int,)),
    **dict.fromkeys(("speeds", "ranges"), (list,)),
}
_LIMIT_KEYS = {
    "masses": (str, list),
    **dict.fromkeys(("statistic", "power_constraint"), (str,)),
    **dict.fromkeys(("cl", "density"), NUMBER),
    **dict.fromkeys(("toys", "seed", "bins", "cells"), (int,)),
}
_CURVES: dict[str, CurveKind] = {
    "efficiency": "efficiency",
    "true_efficiency": "efficiency",
    "resolution": "resolution",
    "background": "background",
    "quenching_factor": "quenching",
}
_IN_BINS = {"histogram": {"edges", "counts"}, "amplitudes": {"edges", "amplitudes", "errors"}}
_DATA_KEYS = {
    "events": (str, list),
    "kind": (str,),
    **dict.fromkeys(("edges", "amplitudes", "errors"), (list,)),
    "counts": (list, str),
    "response": (str, dict),
    "live": (str, list),
    "dates": (str, int, list),
    "date_format": (str,),
    "use": (str, list),
    "target": (str, dict),
    "form_factor": (str,),
    **dict.fromkeys(("q_min", "q_max", "exposure", "count", "background_events"), NUMBER),
    **dict.fromkeys(_CURVES, (*NUMBER, str, list, dict)),
    "backgrounds": (dict,),
    **FILE_KEYS,
}


@remembering
def read_analysis(path: str | os.PathLike[str]) -> Analysis:
    """The `Analysis` in a TOML file. Energies are in keV, masses in GeV and exposures in kg day.

    >>> import jaxdm
    >>> read_analysis(jaxdm.example_path("cdms_si.toml")).data[0].detector.exposure
    140.2
    """
    return analysis_from_file(pathlib.Path(path), {})


def analysis_from_file(path: pathlib.Path, overrides: Mapping[str, Any]) -> Analysis:
    """`overrides` take the place of the file's settings."""
    settings, data, uses = file_contents(path, overrides)
    return settings.analysis(data, uses)


def file_contents(
    path: pathlib.Path, overrides: Mapping[str, Any]
) -> tuple[Settings, list[DataSet], list[list[str] | None]]:
    """The settings, the data sets and what each is used for."""
    try:
        table = checked(_parsed(path), _KEYS, "the analysis")
        if whole(table.pop("version", FORMAT_VERSION), "version") > FORMAT_VERSION:
            raise InputError("it was written for a newer jaxdm")
        described = table.pop("data", None)
        if not described:
            raise InputError("it has no [[data]] section")
        for key in {"model", "interaction"} & set(table):
            table[key] = [table[key]] if isinstance(table[key], str) else table[key]
            if not (table[key] and all(isinstance(name, str) for name in table[key])):
                raise InputError(f"{key} is a name, or a list of names")
        table["limit"] = checked(table.get("limit", {}), _LIMIT_KEYS, "[limit]")
        table["priors"] = _priors(table.get("priors", {}))
        settings = updated(updated(Settings(path.parent, path.parent), table), overrides)
        data = [
            _numbered(n + 1, each, path.parent, settings.paper) for n, each in enumerate(described)
        ]
        uses = [_uses(each.get("use")) for each in described]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return settings, data, uses


def _parsed(path: pathlib.Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(raw) > _MOST_BYTES:
        raise InputError("it is over 16 MiB: keep the events in a file of their own")
    note_file(str(path), io.BytesIO(raw))
    encoding = text_encoding(path.name, raw)
    lines = re.split(r"\r\n?|\n", raw.decode(encoding, errors="replace"))
    _check_encoding(lines, encoding)
    try:
        table = tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else ""
        quoted = f": {line[:60]!r}" if line else ""
        hint = "; write paths with / or in single quotes" if "\\" in line else ""
        raise InputError(f"it is not valid TOML: {error}{quoted}{hint}") from None
    if isinstance(table.get("data"), dict):
        raise InputError("write [[data]], with two brackets, above each data set")
    return table


def _check_encoding(lines: list[str], encoding: str) -> None:
    """Refuse a character between two numbers that can only be a ± in another encoding."""
    for number, line in enumerate(lines, 1):
        sign = re.search(r"""=\s*["'][-+\d.eE]+ *([^ -~]{1,4}|\?) *[\d.]""", line.partition("#")[0])
        if sign and sign[1].strip() not in ("±", "\N{MINUS SIGN}", "\N{EN DASH}", "…", ""):
            raise InputError(
                f"line {number}: {sign[1]!r} may be a ± in another encoding than "
                f"{encoding.removesuffix('-sig').upper()}, as which the file was read; "
                "save it as UTF-8, or write +-"
            )


def _misplaced(key: str) -> InputError:
    """TOML gives a key to the section above it, however many blank lines are between."""
    return InputError(f"{key} belongs at the top of the file, above the first section")


def _priors(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML makes `simple.v0 = ...` a table within the table."""
    priors: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            priors |= _priors(value, f"{prefix}{key}.")
        elif not prefix and key in ("model", "method", "paper", "interaction"):
            raise _misplaced(key)
        elif type(value) in (*NUMBER, str):
            priors[prefix + key] = parse_prior(str(value))
        else:
            raise InputError(f'the prior for {key} is a number, or text such as "160..300"')
    return priors


def _uses(given: str | list[str] | None) -> list[str] | None:
    listed = [given] if isinstance(given, str) else given
    return None if listed is None else [one_of(use, ("f1", "mass"), "use") for use in listed]


def _numbered(number: int, table: Any, folder: pathlib.Path, as_paper: bool) -> DataSet:
    try:
        if isinstance(table, dict) and (strays := [key for key in table if key in _KEYS]):
            raise _misplaced(strays[0])
        return make_data_set(checked(table, _DATA_KEYS, "[[data]]"), folder, as_paper)
    except InputError as error:
        raise InputError(f"data set {number}: {error}") from None


def make_detector(table: Mapping[str, Any], folder: pathlib.Path, as_paper: bool) -> Detector:
    """The detector that a `[[data]]` section, or the flags of the same names, describe."""
    ends = {key: table[key] for key in ("q_min", "q_max") if key in table}
    common = _common_arguments(table, folder, as_paper)
    is_quenched = "quenching_factor" in table
    if is_quenched and "quenching" in table:
        raise InputError(
            "give quenching, which turns a file's keVee into recoil keV, or quenching_factor, "
            "which keeps the whole analysis in keVee, not both"
        )

    def curve(given: Any, key: str) -> Any:
        in_kevee = is_quenched and key in ("efficiency", "resolution", "background")
        return make_curve(given, _CURVES[key], folder, in_kevee)

    curves = {key.removesuffix("_factor"): curve(table.get(key), key) for key in _CURVES}
    if "backgrounds" in table:
        curves["background"] = {k: curve(v, "background") for k, v in table["backgrounds"].items()}
    if "background_events" in table:
        if curves["background"] is not None:
            raise InputError("give the background as a rate or as background_events, not both")
        curves["background"] = Counts(table["background_events"])
    return Detector(**common, **ends, **curves)


def _common_arguments(
    table: Mapping[str, Any], folder: pathlib.Path, as_paper: bool
) -> dict[str, Any]:
    """Those that every kind of detector takes."""
    if "target" not in table:
        raise InputError("the target is missing: name it, such as Ge76 or Xe")
    if "background" in table and "backgrounds" in table:
        raise InputError("name every background of a data set, or none")
    arguments = {key: table[key] for key in ("target", "exposure") if key in table}
    live = table.get("live")
    if isinstance(live, str):
        live = as_moments(read_periods(located(live, folder)))
    arguments["live"] = live
    arguments["form_factor"] = form_factor(table.get("form_factor"), as_paper)
    return arguments


def make_data_set(table: Mapping[str, Any], folder: pathlib.Path, as_paper: bool) -> DataSet:
    if "response" in table:
        return binned_data_set(table, folder, _common_arguments(table, folder, as_paper))
    if isinstance(table.get("counts"), str):
        raise InputError("counts in a file need a response; for a histogram in keV, use events")
    detector, events = make_detector(table, folder, as_paper), table.get("events")
    if "count" in table:
        return _bare_count(table, detector)
    options = {key: table[key] for key in FILE_KEYS if key in table}
    kind = one_of(table["kind"], DATA_KINDS, "kind") if "kind" in table else None
    dating = {key: table[key] for key in ("dates", "date_format") if key in table}
    given = {key for key in ("edges", "counts", "amplitudes", "errors") if key in table}
    if given and (events is not None or given not in _IN_BINS.values()):
        raise InputError(
            "a histogram in the file has both edges and counts, and no events; "
            "amplitudes have edges and errors"
        )
    if isinstance(events, str):
        options = file_options(options, folder, in_kevee=detector.quenching is not None) | dating
        path, is_live = located(events, folder), detector.live is not None
        return DataSet(read_measured(path, None, is_live, kind=kind, **options), detector)
    found = next((name for name, keys in _IN_BINS.items() if keys == given), "events")
    if kind not in (None, found):
        raise InputError(
            f"kind is {kind!r}, but a histogram has edges and counts, and a list events"
        )
    dates = dating.pop("dates") if isinstance(dating.get("dates"), list) and not given else None
    if options or dating:
        raise InputError(f"{next(iter(options | dating))} applies only to events in a file")
    if given:
        return DataSet(_in_bins(table), detector)
    if events is None or not all(type(energy) in NUMBER for energy in events):
        raise InputError("events must be a file's path, or a list of energies in keV")
    return DataSet(Events(events, date=dates), detector)


def _bare_count(table: Mapping[str, Any], detector: Detector) -> DataSet:
    of_other_data = {"events", "kind", "dates", "date_format", *FILE_KEYS}.union(*_IN_BINS.values())
    if strays := [key for key in table if key in of_other_data]:
        raise InputError(f"count is all the data, so {strays[0]} does not apply beside it")
    return DataSet(Counts(table["count"]), detector)


def _in_bins(table: Mapping[str, Any]) -> Histogram | Amplitudes:
    edges = [x for edge in table["edges"] for x in (edge if type(edge) is list else [edge])]
    columns = [table[key] for key in ("counts", "amplitudes", "errors") if key in table]
    if not all(type(number) in NUMBER for each in (edges, *columns) for number in each):
        raise InputError("edges and counts are lists of numbers, as are amplitudes and errors")
    return (Histogram if "counts" in table else Amplitudes)(table["edges"], *columns)
