"""A `[[data]]` section of an analysis file that has a response matrix.

Such a matrix gives the probability that a recoil of each true energy is counted in each bin of an
experiment. It takes the place of the energy range, the efficiency and the resolution, and the data
are the counts in those bins. Throughout, `folder` is where relative paths start.
"""

import pathlib
from collections.abc import Mapping
from typing import Any

from jaxdm.errors import InputError, warn
from jaxdm.events.counts import Counts
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.io.analyses.curve_text import make_curve
from jaxdm.io.analyses.keys import KeyTypes, TomlTable, checked_table, is_number
from jaxdm.io.tables.formats.path_options import relative_to_folder, split_path_options
from jaxdm.io.tables.meaning.responses import read_counts, read_response
from jaxdm.io.tables.table import open_table
from jaxdm.physics.detectors.backgrounds import RecoilSpectrum
from jaxdm.physics.detectors.binned import BinnedDetector, ResponseMatrix
from jaxdm.quantities.headings import heading

_KEYS_OF_ANY_DETECTOR = {"target", "exposure", "form_factor", "live"}
_KEYS_WITH_RESPONSE = {"response", "counts", "background", "backgrounds", "true_efficiency", "use"}
_MATRIX_KEYS: KeyTypes = {"energies": (list,), "probabilities": (list,), "names": (list,)}


def binned_data_set(
    section: TomlTable, folder: pathlib.Path, detector_arguments: Mapping[str, Any]
) -> DataSet:
    """Make the counts and the `BinnedDetector` that a section describes.

    The caller has already read the target, the exposure, the form factor and the live periods,
    which any detector has. They come in `detector_arguments`.
    """
    for key in section:
        if key not in _KEYS_OF_ANY_DETECTOR | _KEYS_WITH_RESPONSE:
            raise InputError(f"{key} does not apply beside a response, whose data are counts")
    if "counts" not in section:
        raise InputError("a response needs counts: a file, or a list with one for each bin")

    background: Counts | RecoilSpectrum | dict[str, Counts | RecoilSpectrum] | None
    if "backgrounds" in section:
        background = {
            name: _background(given, folder) for name, given in section["backgrounds"].items()
        }
    elif "background" in section:
        background = _background(section["background"], folder)
    else:
        background = None
        _warn_of_unused_background(section["counts"], folder)
    detector = BinnedDetector(
        response=_response(section["response"], folder),
        background=background,
        true_efficiency=make_curve(section.get("true_efficiency"), "efficiency", folder),
        **detector_arguments,
    )
    return DataSet(_counts(section["counts"], folder, "counts"), detector)


def _response(given: str | TomlTable, folder: pathlib.Path) -> ResponseMatrix:
    """Read the matrix from a file, or from a TOML table that lists its numbers."""
    if isinstance(given, str):
        return read_response(relative_to_folder(given, folder))
    matrix = checked_table(given, _MATRIX_KEYS, "the response")
    if "energies" not in matrix or "probabilities" not in matrix:
        raise InputError("the response is a file, or has the keys energies and probabilities")
    return ResponseMatrix(**matrix)


def _counts(given: object, folder: pathlib.Path, what: str) -> Counts:
    """Read a number of events for each bin, from a file or a list. An error calls them `what`."""
    if isinstance(given, str):
        return read_counts(relative_to_folder(given, folder))
    if not isinstance(given, list) or not all(is_number(count) for count in given):
        raise InputError(f"beside a response, {what} must be a file, or a number for each bin")
    return Counts(given)


def _background(given: object, folder: pathlib.Path) -> Counts | RecoilSpectrum:
    """Read one background: its expected events in each bin, or its spectrum in recoil energy.

    Only the form {recoil = CURVE} is a spectrum. A file of several columns must have one chosen.
    """
    if isinstance(given, dict) and given.keys() == {"recoil"}:
        return make_curve(given, "background", folder)
    if isinstance(given, str):
        _, path_options = split_path_options(given)
        if "column=" not in path_options and len(_column_names(given, folder)) > 1:
            raise InputError(
                f'name the column of the background, as in "{given}?column=background"'
            )
    return _counts(given, folder, "a background")


def _warn_of_unused_background(counts: object, folder: pathlib.Path) -> None:
    """Warn if the file of the counts has a column of background events, as published ones do.

    `counts` is the value of that key. Only a path with no "?options" after it is looked into.
    """
    if not isinstance(counts, str) or counts == "-":  # standard input can be read only once
        return
    _, path_options = split_path_options(counts)
    if path_options:
        return
    for name in _column_names(counts, folder):
        if heading(name).says("backgrounds?|bkg|bg"):
            warn(f'the data set has no background: add background = "{counts}?column={name}"')
            return


def _column_names(path: str, folder: pathlib.Path) -> list[str]:
    """List the columns of a file, whatever "?options" follow its path."""
    file, _ = split_path_options(relative_to_folder(path, folder))
    return list(open_table(file, needs_two_columns=False).names)
