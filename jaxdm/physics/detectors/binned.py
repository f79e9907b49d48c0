"""A detector that counts events in bins of any quantity, as large experiments publish them."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.detectors import backgrounds
from jaxdm.physics.detectors.backgrounds import EventsInBins, RecoilSpectrum, UncertainBackground
from jaxdm.physics.detectors.curves import Combined, Curve, table_columns
from jaxdm.physics.detectors.detector import Detector
from jaxdm.quantities.checks import instance, non_negative
from jaxdm.quantities.named_arrays import is_pandas

_ROUNDING = 0.01  # by which a published row of probabilities may add up to over 1


class ResponseMatrix(eqx.Module):
    """The chance that a recoil of each true energy in keV is counted in each bin.

    `probabilities` has a row for each of the increasing `energies` and a column for each bin. It
    includes the efficiency, is linear between rows, and is zero outside them. The bins may be of
    any quantity, such as S1 and S2, and may have `names`.
    """

    energies: Array
    probabilities: Array
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self, energies: OldNumbers, probabilities: OldNumbers, names: Sequence[str] | None = None
    ):
        self.energies, _ = table_columns(energies, energies, "energies")
        self.probabilities = non_negative(probabilities, "a response's probability")
        shape, rows = np.shape(self.probabilities), len(self.energies)
        if len(shape) != 2 or shape[0] != rows or not shape[1]:
            raise InputError(
                f"a response has a row for each of its {rows} energies and a column for each bin, "
                f"not the shape {shape}"
            )
        if names is None and is_pandas(probabilities):
            names = _if_text(probabilities.columns)
        self.names = bin_names(names, shape[1])
        if not is_traced((self.energies, self.probabilities)):
            self._check_totals()

    def _check_totals(self) -> None:
        totals = self.probabilities.sum(axis=1)
        if not totals.any():
            raise InputError("the response is zero at every energy")
        if totals.max() > 1 + _ROUNDING:
            raise InputError(
                f"the response's probabilities add up to {totals.max():.4g} at "
                f"{self.energies[totals.argmax()]:g} keV, but a recoil is counted at most once: "
                "give fractions, with no exposure or bin width in them"
            )

    @property
    def _efficiency(self) -> Curve:
        """The chance of any bin, which tells a table which energies it has to span."""
        return Curve(self.energies, self.probabilities.sum(axis=-1))

    @property
    def bins(self) -> int:
        """How many there are."""
        return self.probabilities.shape[-1]


def bin_names(names: Sequence[str] | None, bins: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(listed) != bins:
        raise InputError(f"there are {bins} bins, but {len(listed)} names")
    if repeated := [name for name in listed if listed.count(name) > 1]:
        raise InputError(f"two bins have the name {repeated[0]!r}")
    return listed


def in_order_of(response: ResponseMatrix, given: Any, what: str) -> Array:
    """One number for each of the response's bins, from an array or from `Counts`.

    If both name their bins, they are matched by name, and otherwise by their order. Numbers that
    are not the response's names just count the bins.
    """
    values, names = non_negative(getattr(given, "counts", given), what), names_in(given)
    if np.shape(values) != (response.bins,):
        found = np.size(values) if np.ndim(values) == 1 else f"the shape {np.shape(values)}"
        raise InputError(
            f"{what} must be one number for each of the {response.bins} bins, not {found}"
        )
    if names is None:
        return values
    if all(map(str.isdecimal, names)) and set(names) != set(response.names or ()):
        if np.any(np.diff([*map(int, names)]) < 0):
            raise InputError(f"the bins of {what} are numbered out of order: sort them")
        return values
    if response.names is None:
        return values
    if strangers := [name for name in names if name not in response.names]:
        raise InputError(f"the bin {strangers[0]!r} of {what} is not among the response's")
    return values[np.array([names.index(name) for name in response.names])]


def names_in(given: Any) -> tuple[str, ...] | None:
    """Those of `Counts`, or the index of a pandas column if that is text or whole numbers."""
    if hasattr(given, "counts"):
        return given.names
    if not is_pandas(given):
        return None
    is_numbered = given.index.dtype.kind in "iu" and list(given.index) != [*range(len(given))]
    names = list(given.index) if is_numbered else _if_text(given.index)
    return bin_names(names, len(names or ()))


def _if_text(labels: Sequence[object]) -> list[str] | None:
    """A pandas index, if it names its entries and does not just count them."""
    names = [label for label in labels if isinstance(label, str)]
    return names if len(names) == len(labels) else None


class BinnedDetector(Detector):
    """A detector that counts events in the bins of a `ResponseMatrix`. Its data are `Counts`.

    It goes wherever a `Detector` does, except where measured energies in keV are needed. Its
    `q_min` and `q_max` are the ends of the matrix. An `energy_scale` multiplies each recoil's
    energy before the matrix is read.

    Args:
        target, exposure, form_factor, live: as in a `Detector`.
        response: the matrix, which includes the efficiency.
        background: each bin's expected events, as an array or as `Counts`; a `RecoilSpectrum`,
            which passes through the matrix; an `UncertainBackground` of one of these; or a
            mapping from names to those.
        true_efficiency: any further factor in true energy, which may differ between elements.

    >>> matrix = ResponseMatrix([5, 20, 60], [[0.5, 0.0], [0.4, 0.4], [0.0, 0.8]])
    >>> detector = BinnedDetector("Xe", matrix, exposure=1e5, background=[1.5, 0.2])
    """

    # These follow from the response. As class variables they are no fields.
    q_min: ClassVar[Scalar] = property(lambda self: self.response.energies[..., 0][()])  # type: ignore
    q_max: ClassVar[Scalar] = property(lambda self: self.response.energies[..., -1][()])  # type: ignore
    efficiency: ClassVar[Curve] = property(lambda self: self.response._efficiency)  # type: ignore

    resolution: Any = eqx.field(init=False)
    quenching: Any = eqx.field(init=False)
    response: ResponseMatrix = eqx.field(kw_only=True)

    def __init__(
        self,
        target: Any,
        response: ResponseMatrix,
        *,
        exposure: Scalar = 1.0,
        background: Any = None,
        true_efficiency: Any = None,
        form_factor: str = "helm",
        live: Any = None,
    ):
        self.response = instance(response, ResponseMatrix, "the response")
        self.resolution = self.quenching = None
        in_bins = _in_bins(background, response)
        self._finish(target, exposure, true_efficiency, in_bins, form_factor, live)

    @property
    def _measured_range(self) -> tuple[Scalar, Scalar]:
        """The measured axis counts the bins, so bin i lies between i and i + 1."""
        return 0.0, float(self.response.bins)

    @property
    def _own_bins(self) -> np.ndarray:
        starts = np.arange(self.response.bins, dtype=float)
        return np.stack([starts, starts + 1], axis=1)

    @property
    def _bin_names(self) -> list[str]:
        return list(self.response.names or map(str, range(1, self.response.bins + 1)))

    def _place_name(self, place: float) -> str:
        return f"bin {self._bin_names[int(place)]}"

    def _exposed(self, factor: Scalar) -> Detector:
        background = backgrounds.scaled(self.background, factor, only_events=True)
        return super()._exposed(factor)._replaced(background=background)


def _in_bins(given: Any, response: ResponseMatrix) -> Any:
    """The backgrounds, with each array as `EventsInBins`."""
    if given is None or isinstance(given, RecoilSpectrum):
        return given
    if isinstance(given, Mapping):
        return {name: _in_bins(part, response) for name, part in given.items()}
    if isinstance(given, UncertainBackground):
        return unchecked_copy(given, {"rate": _in_bins(given.rate, response)})
    if isinstance(given, EventsInBins):
        given = given.events
    if isinstance(given, Combined) and not any(map(callable, given.parts)):  # a list of numbers
        given = list(given.parts)
    if isinstance(given, list | tuple) and any(
        np.ndim(p) or isinstance(p, eqx.Module) for p in given
    ):
        raise InputError("a BinnedDetector takes several backgrounds as a mapping from names")
    if callable(given) or isinstance(given, Combined):
        raise InputError(
            "a BinnedDetector measures no energies, so its background is each bin's expected "
            "events, or a RecoilSpectrum"
        )
    return EventsInBins(in_order_of(response, given, "the background's events"))
