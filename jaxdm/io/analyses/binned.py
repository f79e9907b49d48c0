"""A `[[data]]` section with a response matrix."""

import pathlib
from collections.abc import Mapping
from typing import Any

from jaxdm.errors import InputError, warn
from jaxdm.events.counts import Counts
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.io.analyses.curve_text import make_curve
from jaxdm.io.analyses.keys import NUMBER, checked
from jaxdm.io.tables.formats.path_options import located, split_suffix
from jaxdm.io.tables.meaning.responses import read_counts, read_response
from jaxdm.io.tables.table import open_table
from jaxdm.physics.detectors.binned import BinnedDetector, ResponseMatrix
from jaxdm.quantities.headings import heading

_KEYS = {"response", "counts", "background", "backgrounds", "true_efficiency", "use"}
_AS_FOR_ANY_DETECTOR = {"target", "exposure", "form_factor", "live"}
_INLINE_RESPONSE = {"energies": (list,), "probabilities": (list,), "names": (list,)}


def binned_data_set(
    table: Mapping[str, Any], folder: pathlib.Path, common: Mapping[str, Any]
) -> DataSet:
    """`common` holds the arguments that any detector has."""
    if strays := [key for key in table if key not in _KEYS | _AS_FOR_ANY_DETECTOR]:
        raise InputError(f"{strays[0]} does not apply beside a response, whose data are counts")
    if "counts" not in table:
        raise InputError("a response needs counts: a file, or a list with one for each bin")
    if "backgrounds" in table:
        background = {k: _background(v, folder) for k, v in table["backgrounds"].items()}
    elif "background" in table:
        background = _background(table["background"], folder)
    else:
        background = None
        _report_unused_background(table["counts"], folder)
    detector = BinnedDetector(
        response=_response(table["response"], folder),
        background=background,
        true_efficiency=make_curve(table.get("true_efficiency"), "efficiency", folder),
        **common,
    )
    return DataSet(_counts(table["counts"], folder, "counts"), detector)


def _response(given: str | dict[str, Any], folder: pathlib.Path) -> ResponseMatrix:
    if isinstance(given, str):
        return read_response(located(given, folder))
    checked(given, _INLINE_RESPONSE, "the response")
    if not {"energies", "probabilities"} <= given.keys():
        raise InputError("the response is a file, or has the keys energies and probabilities")
    return ResponseMatrix(**given)


def _counts(given: Any, folder: pathlib.Path, what: str) -> Counts:
    if isinstance(given, str):
        return read_counts(located(given, folder))
    if not isinstance(given, list) or not all(type(number) in NUMBER for number in given):
        raise InputError(f"beside a response, {what} must be a file, or a number for each bin")
    return Counts(given)


def _background(given: Any, folder: pathlib.Path) -> Any:
    if isinstance(given, dict) and given.keys() == {"recoil"}:
        return make_curve(given, "background", folder)
    lacks_column = isinstance(given, str) and "column=" not in split_suffix(given)[1]
    if lacks_column and len(open_table(_file_of(given, folder), is_curve=False).names) > 1:
        raise InputError(f'name the column of the background, as in "{given}?column=background"')
    return _counts(given, folder, "a background")


def _file_of(path: str, folder: pathlib.Path) -> str:
    return split_suffix(located(path, folder))[0]


def _report_unused_background(counts: Any, folder: pathlib.Path) -> None:
    """Warn if the file of the counts has a column of background events, as published ones do."""
    if not isinstance(counts, str) or split_suffix(counts)[1] or counts == "-":
        return
    names = open_table(_file_of(counts, folder), is_curve=False).names
    if unused := [name for name in names if heading(name).says("backgrounds?|bkg|bg")]:
        warn(f'the data set has no background: add background = "{counts}?column={unused[0]}"')
