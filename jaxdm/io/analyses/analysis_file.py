"""Reading the TOML file that describes an analysis.

The keys at the top of the file are its settings. A [priors] section and a [limit] section may
follow, and there is one [[data]] section for each data set. This module checks the file and makes
the `Settings`, and `data_sections.py` makes the data sets. Paths start from the file's own folder.
"""

import io
import os
import pathlib
import re
import tomllib
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxdm.errors import InputError
from jaxdm.inference.analysis import Analysis
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.parameters.priors import Prior
from jaxdm.io.analyses.data_sections import DATA_KEYS, make_data_set
from jaxdm.io.analyses.keys import NUMBER, KeyTypes, TomlTable, checked_table, is_number
from jaxdm.io.analyses.prior_text import parse_prior
from jaxdm.io.analyses.settings import Settings, with_overrides
from jaxdm.io.tables.formats.text import text_encoding
from jaxdm.quantities.checks import one_of, whole_number
from jaxdm.results.inputs import note_file, records_input_files

FORMAT_VERSION = 1
_MOST_BYTES = 16 * 2**20
_MOST_QUOTED_CHARACTERS = 60  # of a faulty line, in an error

# Apart from the first two, these are fields of `Settings`.
_TOP_KEYS: KeyTypes = {
    "version": (int,),
    "data": (list,),
    "priors": (dict,),
    "model": (str, list),
    "interaction": (str, list),
    "interaction_parameters": (dict,),
    "limit": (dict,),
    "method": (str,),
    "normalization": (str,),
    "mass_cuts": (str,),
    "mass_error": (str,),
    "paper": (bool,),
    "full_covariance": (bool,),
    "subtract_background": (bool,),
    "mass": NUMBER,
    "v_max": NUMBER,
    "first_bin": NUMBER,
    "bins": (int,),
    "cells": (int,),
    "window": (int,),
    "toys": (int,),
    "steps": (int,),
    "speeds": (list,),
    "ranges": (list,),
}
# These are arguments of `jaxdm.limit`.
_LIMIT_KEYS: KeyTypes = {
    "masses": (str, list),
    "statistic": (str,),
    "power_constraint": (str,),
    "cl": NUMBER,
    "density": NUMBER,
    "toys": (int,),
    "seed": (int,),
    "bins": (int,),
    "cells": (int,),
}
# The settings that cannot be the name of a parameter, so that in [priors] they are misplaced.
_NEVER_PRIORS = ("model", "method", "paper", "interaction")

# In text such as v0 = "230±20", this finds a "?" or characters beyond ASCII between two numbers.
_SIGN_BETWEEN_NUMBERS = re.compile(r"""=\s*["'][-+\d.eE]+ *(?P<sign>[^ -~]{1,4}|\?) *[\d.]""")
_PLAUSIBLE_SIGNS = ("±", "\N{MINUS SIGN}", "\N{EN DASH}", "…", "")


class FileContents(NamedTuple):
    """What an analysis file holds.

    Attributes:
        settings: all but the [[data]] sections.
        data_sets: one for each [[data]] section.
        uses: for each data set, what Shan's windowed method (arXiv:1403.5610) measures with it: the
            speed distribution "f1", the WIMP's "mass", or both. It is None where the file does not
            say.
    """

    settings: Settings
    data_sets: list[DataSet]
    uses: list[list[str] | None]


@records_input_files
def read_analysis(path: str | os.PathLike[str]) -> Analysis:
    """Read a whole analysis from a TOML file: its data, detectors, halo models and priors.

    Args:
        path: the TOML file. In it, energies are in keV, masses in GeV and exposures in kg day, and
            the paths of other files start from its own folder.

    Returns:
        An `Analysis`, whose methods `fit`, `sample` and `compare` run it.

    >>> import jaxdm
    >>> read_analysis(jaxdm.example_path("cdms_si.toml")).data[0].detector.exposure
    140.2
    """
    return analysis_from_file(pathlib.Path(path), overrides={})


def analysis_from_file(path: pathlib.Path, overrides: Mapping[str, object]) -> Analysis:
    """Read an analysis, with the `overrides` of the command line in place of its own settings."""
    contents = file_contents(path, overrides)
    return contents.settings.analysis(contents.data_sets, contents.uses)


def file_contents(path: pathlib.Path, overrides: Mapping[str, object]) -> FileContents:
    """Read the settings and the data sets of a file. Every error names the file.

    Each of the `overrides` that is not None replaces the file's setting of that name.
    """
    folder = path.parent
    try:
        table = checked_table(_parse_toml(path), _TOP_KEYS, "the analysis")
        if whole_number(table.pop("version", FORMAT_VERSION), "version") > FORMAT_VERSION:
            raise InputError("it was written for a newer jaxdm")
        sections = table.pop("data", None)
        if not sections:
            raise InputError("it has no [[data]] section")
        settings = with_overrides(_settings(table, folder), overrides)
        data_sets = [
            _numbered_data_set(number, section, folder, settings.paper)
            for number, section in enumerate(sections, start=1)
        ]
        uses = [_uses(section.get("use")) for section in sections]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return FileContents(settings, data_sets, uses)


def _parse_toml(path: pathlib.Path) -> dict[str, Any]:
    """Parse the file, and explain the mistakes in TOML that are commonly made."""
    lines = _read_lines(path)
    try:
        table = tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        message = f"it is not valid TOML: {error}"
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else ""
        if line:
            message += f": {line[:_MOST_QUOTED_CHARACTERS]!r}"
        if "\\" in line:  # a Windows path, whose backslashes TOML takes for escapes
            message += "; write paths with / or in single quotes"
        raise InputError(message) from None
    if isinstance(table.get("data"), dict):
        raise InputError("write [[data]], with two brackets, above each data set")
    return table


def _read_lines(path: pathlib.Path) -> list[str]:
    """Read the file's lines in the encoding that it seems to have, and record its checksum."""
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(content) > _MOST_BYTES:
        raise InputError("it is over 16 MiB: keep the events in a file of their own")
    note_file(str(path), io.BytesIO(content))
    encoding = text_encoding(path.name, content)
    lines = re.split(r"\r\n?|\n", content.decode(encoding, errors="replace"))
    _check_encoding(lines, encoding)
    return lines


def _check_encoding(lines: list[str], encoding: str) -> None:
    """Refuse a strange sign between two numbers, which may be a ± read in the wrong `encoding`."""
    for number, line in enumerate(lines, start=1):
        before_comment = line.partition("#")[0]
        match = _SIGN_BETWEEN_NUMBERS.search(before_comment)
        if match and match["sign"].strip() not in _PLAUSIBLE_SIGNS:
            raise InputError(
                f"line {number}: {match['sign']!r} may be a ± in another encoding than "
                f"{encoding.removesuffix('-sig').upper()}, as which the file was read; "
                "save it as UTF-8, or write +-"
            )


def _settings(table: TomlTable, folder: pathlib.Path) -> Settings:
    """Make the settings from the keys at the top of a file that lies in `folder`."""
    fields = dict(table)
    for key in ("model", "interaction"):
        if key in table:
            fields[key] = _names(table[key], key)
    fields["limit"] = checked_table(table.get("limit", {}), _LIMIT_KEYS, "[limit]")
    fields["priors"] = _priors(table.get("priors", {}))
    return with_overrides(Settings(folder=folder, interaction_folder=folder), fields)


def _names(given: str | list[Any], key: str) -> list[str]:
    """Give the value of a key that takes one name or several, as a list."""
    names = [given] if isinstance(given, str) else given
    if not (names and all(isinstance(name, str) for name in names)):
        raise InputError(f"{key} is a name, or a list of names")
    return names


def _priors(table: TomlTable, prefix: str = "") -> dict[str, Prior | float]:
    """Read the [priors] section.

    TOML makes `simple.v0 = ...`, the prior of one model, into a table within the table. Such a
    table is read with the `prefix` "simple.", which restores the dotted name.
    """
    priors: dict[str, Prior | float] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            priors |= _priors(value, f"{prefix}{key}.")
        elif not prefix and key in _NEVER_PRIORS:
            raise _misplaced_setting(key)
        elif is_number(value) or isinstance(value, str):
            priors[prefix + key] = parse_prior(str(value))
        else:
            raise InputError(f'the prior for {key} is a number, or text such as "160..300"')
    return priors


def _numbered_data_set(
    number: int, section: object, folder: pathlib.Path, as_paper: bool
) -> DataSet:
    """Check a [[data]] section and make its data set. Every error gives the section's `number`.

    `as_paper` makes the default form factor that of Shan (arXiv:1403.5610).
    """
    try:
        if isinstance(section, dict):
            for key in section:
                if key in _TOP_KEYS:
                    raise _misplaced_setting(key)
        return make_data_set(checked_table(section, DATA_KEYS, "[[data]]"), folder, as_paper)
    except InputError as error:
        raise InputError(f"data set {number}: {error}") from None


def _uses(given: str | list[str] | None) -> list[str] | None:
    """Check a section's key `use`, which holds "f1", "mass" or both, and give it as a list."""
    if given is None:
        return None
    uses = [given] if isinstance(given, str) else given
    return [one_of(use, ("f1", "mass"), "use") for use in uses]


def _misplaced_setting(key: str) -> InputError:
    """Make the error for a setting that was written below a section's heading.

    TOML gives a key to the section above it, however many blank lines are between.
    """
    return InputError(f"{key} belongs at the top of the file, above the first section")
