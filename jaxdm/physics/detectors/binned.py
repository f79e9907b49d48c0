"""A detector that counts events in bins of any quantity, as large experiments publish them.

Its `ResponseMatrix` takes the place of a `Detector`'s efficiency, quenching and resolution. This
file also matches a user's numbers for each bin, such as counts or backgrounds, to the matrix's
bins. `matrix.py` computes with the matrix.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import AnyArray, Floats, Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.detectors import backgrounds
from jaxdm.physics.detectors.backgrounds import (
    BackgroundLike,
    EventsInBins,
    RecoilSpectrum,
    UncertainBackground,
)
from jaxdm.physics.detectors.curves import AnyCurve, Combined, Curve, CurveLike, table_columns
from jaxdm.physics.detectors.detector import Detector, PeriodsLike, TargetLike
from jaxdm.quantities.checks import instance_of, non_negative
from jaxdm.quantities.named_arrays import is_pandas

_ROUNDING = 0.01  # by which a published row of probabilities may add up to over 1


class ResponseMatrix(eqx.Module):
    """The probability that a recoil of each true energy is counted in each bin of a detector.

    The bins may be of any quantity, such as S1 and S2. The probabilities are linear between the
    given energies, and zero outside them.

    Args:
        energies: increasing true recoil energies in keV.
        probabilities: a row for each energy and a column for each bin. They include the efficiency,
            so a row adds up to at most 1.
        names: a name for each bin. By default they are the column names of a pandas table, if
            those are text.
    """

    energies: Float[AnyArray, "energies"]
    probabilities: Float[AnyArray, "energies bins"]
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        energies: Numbers,
        probabilities: Numbers | Sequence[Sequence[float]],
        names: Sequence[str] | None = None,
    ):
        # Only the energies are checked here, so they also fill the place of the table's values.
        self.energies, _ = table_columns(energies, energies, "energies")
        self.probabilities = non_negative(probabilities, "a response's probability")
        shape = np.shape(self.probabilities)
        rows = len(self.energies)
        if len(shape) != 2 or shape[0] != rows or shape[1] == 0:
            raise InputError(
                f"a response has a row for each of its {rows} energies and a column for each bin, "
                f"not the shape {shape}"
            )
        if names is None:
            names = _column_names(probabilities)
        self.names = bin_names(names, bins=shape[1])
        if not is_traced((self.energies, self.probabilities)):
            self._check_totals()

    def _check_totals(self) -> None:
        """Refuse a matrix that counts no recoil at all, or some recoil more than once."""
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
        """The probability of being counted in any bin, which shows what energies matter."""
        return Curve(self.energies, self.probabilities.sum(axis=-1))

    @property
    def bins(self) -> int:
        """The number of bins."""
        return self.probabilities.shape[-1]


def bin_names(names: Sequence[str] | None, bins: int) -> tuple[str, ...] | None:
    """Check a user's `names`, one distinct name for each of so many bins, and return them as text.

    None, for bins that have no names, passes as it is.
    """
    if names is None:
        return None
    as_text = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(as_text) != bins:
        raise InputError(f"there are {bins} bins, but {len(as_text)} names")
    for name in as_text:
        if as_text.count(name) > 1:
            raise InputError(f"two bins have the name {name!r}")
    return as_text


def in_order_of(response: ResponseMatrix, given: object, what: str) -> Float[AnyArray, "bins"]:
    """Return a user's number for each bin, in the order of the response's bins.

    If both `given` and the response name their bins, they are matched by name, and otherwise by
    their order. There is one exception. If the given names are all whole numbers, such as 1, 2, 3,
    and are not exactly the response's names, they are taken for row numbers. They must then
    increase, and the bins are matched by their order.

    Args:
        response: the matrix whose bins are meant.
        given: an array, a pandas column or `Counts`.
        what: what messages call the numbers, such as "the counts".
    """
    values = non_negative(getattr(given, "counts", given), what)
    names = names_in(given)
    if np.shape(values) != (response.bins,):
        actual = np.size(values) if np.ndim(values) == 1 else f"the shape {np.shape(values)}"
        raise InputError(
            f"{what} must be one number for each of the {response.bins} bins, not {actual}"
        )
    if names is None:
        return values
    are_numbers = all(name.isdecimal() for name in names)
    if are_numbers and set(names) != set(response.names or ()):
        numbers = [int(name) for name in names]
        if numbers != sorted(numbers):
            raise InputError(f"the bins of {what} are numbered out of order: sort them")
        return values
    if response.names is None:
        return values
    for name in names:
        if name not in response.names:
            raise InputError(f"the bin {name!r} of {what} is not among the response's")
    return values[np.array([names.index(name) for name in response.names])]


def names_in(given: Any) -> tuple[str, ...] | None:
    """Return the names that a user's numbers give to their bins, if they give any.

    They are the `names` of `Counts`, or the index of a pandas column if that is text, or whole
    numbers other than the default 0, 1, 2 and so on.
    """
    if hasattr(given, "counts"):
        return given.names
    if not is_pandas(given):
        return None
    labels = list(given.index)
    is_numbered = given.index.dtype.kind in "iu" and labels != list(range(len(labels)))
    if is_numbered or _are_text(labels):
        return bin_names(labels, len(labels))
    return None


def _column_names(table: Any) -> list[str] | None:
    """Return the column labels of a pandas table if they are all text, and otherwise None."""
    if is_pandas(table) and _are_text(table.columns):
        return list(table.columns)
    return None


def _are_text(labels: Sequence[object]) -> bool:
    return all(isinstance(label, str) for label in labels)


def _lowest_energy(detector: "BinnedDetector") -> Floats:
    """The lowest true energy of the response matrix, in keV."""
    return detector.response.energies[..., 0][()]  # the () makes a 0-d NumPy array a number


def _highest_energy(detector: "BinnedDetector") -> Floats:
    """The highest true energy of the response matrix, in keV."""
    return detector.response.energies[..., -1][()]


def _total_efficiency(detector: "BinnedDetector") -> Curve:
    """The probability that a recoil is counted in any bin, against its true energy in keV."""
    return detector.response._efficiency


class BinnedDetector(Detector):
    """A detector that counts events in the bins of a `ResponseMatrix`. Its data are `Counts`.

    It goes wherever a `Detector` does, except where measured energies in keV are needed. Its
    `q_min` and `q_max` are the ends of the matrix. In a fit, an `energy_scale` multiplies each
    recoil's energy before the matrix is read.

    Args:
        target: a `Target`, or anything that makes one, such as "Xe".
        response: the matrix, which includes the efficiency.
        exposure: the target's mass times the live time, in kg day.
        background: each bin's expected events, as an array or as `Counts`; a `RecoilSpectrum`,
            which passes through the matrix; an `UncertainBackground` of one of these; or a
            mapping from names to those.
        true_efficiency: any further factor in true energy, which may differ between elements.
        form_factor, live: as in a `Detector`.

    >>> matrix = ResponseMatrix([5, 20, 60], [[0.5, 0.0], [0.4, 0.4], [0.0, 0.8]])
    >>> detector = BinnedDetector("Xe", matrix, exposure=1e5, background=[1.5, 0.2])
    """

    # Three fields of a `Detector` are properties here, since they follow from the response. The
    # annotation ClassVar takes them out of the dataclass's fields.
    q_min: ClassVar[Scalar] = property(_lowest_energy)  # type: ignore
    q_max: ClassVar[Scalar] = property(_highest_energy)  # type: ignore
    efficiency: ClassVar[Curve] = property(_total_efficiency)  # type: ignore

    # A user gives neither of these two, so both are None. A fit with an `energy_scale` makes a copy
    # whose quenching is that scale, since a quenching is a factor on each recoil's energy.
    resolution: AnyCurve = eqx.field(init=False)
    quenching: AnyCurve = eqx.field(init=False)
    response: ResponseMatrix = eqx.field(kw_only=True)

    def __init__(
        self,
        target: TargetLike,
        response: ResponseMatrix,
        *,
        exposure: Scalar = 1.0,
        background: BackgroundLike = None,
        true_efficiency: CurveLike = None,
        form_factor: str = "helm",
        live: PeriodsLike = None,
    ):
        self.response = instance_of(response, ResponseMatrix, "the response")
        self.resolution = None
        self.quenching = None
        background = _with_events_in_bins(background, response)
        self._set_common_fields(target, exposure, true_efficiency, background, form_factor, live)

    @property
    def _measured_range(self) -> tuple[Scalar, Scalar]:
        """The ends of the axis on which it records, between which its total count is taken.

        For a `Detector` that axis is the measured energy. Here it counts the bins from 0, so that
        bin i lies between i and i + 1.
        """
        return 0.0, float(self.response.bins)

    @property
    def _own_bins(self) -> Float[np.ndarray, "bins 2"]:
        """The edges [[0, 1], [1, 2], ...] at which rates are integrated to give each bin's events.

        A plain `Detector` has None here, which is how other code tells the two apart.
        """
        starts = np.arange(self.response.bins, dtype=float)
        return np.stack([starts, starts + 1], axis=1)

    @property
    def _bin_names(self) -> list[str]:
        """The bins' labels in results: the matrix's names, or else the numbers from 1 on."""
        if self.response.names:
            return list(self.response.names)
        return [str(number) for number in range(1, self.response.bins + 1)]

    def _place_name(self, position: Scalar) -> str:
        """Return what a message calls a `position` on the measured axis: the bin that holds it."""
        return f"bin {self._bin_names[int(position)]}"

    def _exposed(self, factor: Scalar) -> Detector:
        """Return a copy with `factor` times the exposure, and so that many times all events.

        A simulation uses this to reach a wanted number of events. A background that is given as
        events in bins does not grow with the exposure, so it is multiplied by `factor` here.
        """
        background = backgrounds.scaled(self.background, factor, only_events=True)
        return super()._exposed(factor)._replaced(background=background)


def _with_events_in_bins(given: BackgroundLike, response: ResponseMatrix) -> BackgroundLike:
    """Check a `BinnedDetector`'s backgrounds, and return them in the form that it stores.

    Each array of events becomes an `EventsInBins`, in the order of the `response`'s bins. A mapping
    or an `UncertainBackground` around it is kept.
    """
    if given is None or isinstance(given, RecoilSpectrum):
        return given
    if isinstance(given, Mapping):
        return {name: _with_events_in_bins(part, response) for name, part in given.items()}
    if isinstance(given, UncertainBackground):
        return unchecked_copy(given, {"rate": _with_events_in_bins(given.rate, response)})
    if isinstance(given, EventsInBins):
        given = given.events
    # An `UncertainBackground` has turned any list of numbers into a `Combined`, which is their sum.
    # Here such a list has one number for each bin, so it is taken apart again.
    if isinstance(given, Combined) and not any(map(callable, given.parts)):
        given = list(given.parts)
    if isinstance(given, list | tuple) and any(map(_is_whole_background, given)):
        raise InputError("a BinnedDetector takes several backgrounds as a mapping from names")
    if callable(given) or isinstance(given, Combined):
        raise InputError(
            "a BinnedDetector measures no energies, so its background is each bin's expected "
            "events, or a RecoilSpectrum"
        )
    return EventsInBins(in_order_of(response, given, "the background's events"))


def _is_whole_background(entry: Any) -> bool:
    """Tell whether an entry of a list is a background by itself, and not one bin's events."""
    return np.ndim(entry) > 0 or isinstance(entry, eqx.Module)
