"""A detector: its target, range, exposure, efficiency, resolution and background."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.physics.detectors.curves import Curve, as_curve, evaluate, pieces
from jaxdm.physics.nuclei.form_factors import FORM_FACTORS
from jaxdm.physics.nuclei.targets import Target, as_target
from jaxdm.tracing import Numbers, Scalar, fraction, is_traced, non_negative, one_of, positive


class Detector(eqx.Module):
    """What an experiment records, between the measured energies `q_min` and `q_max` in keV.

    A curve below is a number, a function of one energy in keV, or a `Curve`.

    Args:
        target: a `Target`, or anything that makes one, such as "Ge76" or "CaWO4".
        exposure: in kg day.
        efficiency: a curve in measured energy; a mapping from elements to curves (those left
            out count as 1); or a list of these, which are multiplied.
        true_efficiency: the same, in true recoil energy. Both may be given.
        resolution: the Gaussian sigma in keV, a curve in true energy. A `Curve` keeps its end
            values beyond its ends.
        background: a curve or `Exponential` in events / (kg day keV), or a list to be added.
            It is the background as recorded: no efficiency or resolution is applied to it.
        form_factor: "helm", or the paper's "woods-saxon".

    >>> detector = Detector("Xe", q_min=5, q_max=40, exposure=365e3, efficiency=0.8)
    """

    target: Target = eqx.field(static=True)
    q_min: Scalar
    q_max: Scalar
    exposure: Scalar
    efficiency: Any
    true_efficiency: Any
    resolution: Any
    background: Any
    form_factor: str = eqx.field(static=True)

    def __init__(
        self,
        target: Any,
        q_min: Scalar = 0.0,
        q_max: Scalar = 100.0,
        *,
        exposure: Scalar = 1.0,
        efficiency: Any = None,
        true_efficiency: Any = None,
        resolution: Any = None,
        background: Any = None,
        form_factor: str = "helm",
    ):
        self.target = as_target(target)
        self.q_min, self.q_max = non_negative(q_min, "q_min"), positive(q_max, "q_max")
        if not is_traced((q_min, q_max)) and np.any(self.q_min >= self.q_max):
            raise InputError(f"q_min ({q_min} keV) must be below q_max ({q_max} keV)")
        self.exposure = positive(exposure, "the exposure")
        self.form_factor = one_of(form_factor, FORM_FACTORS, "form factor")
        elements = self.target.elements
        self.efficiency = self._curve(efficiency, "the efficiency", fraction, elements)
        self.true_efficiency = self._curve(true_efficiency, "the efficiency", fraction, elements)
        if isinstance(resolution, list | tuple):
            raise InputError("the resolution is one number, function or Curve, not a list")
        sharp = isinstance(resolution, int | float) and resolution == 0
        self.resolution = self._curve(None if sharp else resolution, "the resolution", non_negative)
        self.background = self._curve(background, "the background", non_negative, summed=True)
        if self.resolution is not None and not is_traced(self):
            self._check_margins()

    def _curve(
        self,
        given: Any,
        name: str,
        check: Callable[[Numbers, str], Numbers],
        elements: tuple[str, ...] = (),
        summed: bool = False,
    ) -> Any:
        """A curve as a pytree, checked over the range as far as its values are known."""
        curve = as_curve(given, name, check, summed)
        for piece in pieces(curve, elements, name):
            if is_traced((piece, self.q_min, self.q_max)):
                continue
            if isinstance(piece, Curve):
                self._check_coverage(piece, name)
            elif isinstance(piece, jax.tree_util.Partial):
                check(self._try(piece, name), f"{name} from {self.q_min:g} to {self.q_max:g} keV")
        return curve

    def _try(self, function: Any, name: str) -> Numbers:
        try:
            return evaluate(function, jax.numpy.linspace(self.q_min, self.q_max, 257))
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f"{name} must be written with jax.numpy, and with jnp.where in place of `if`"
            ) from error

    def _check_coverage(self, table: Curve, name: str) -> None:
        first, last = table.energies[0], table.energies[-1]
        slack = 1e-3 * (self.q_max - self.q_min)
        short_below = first > self.q_min + slack and table.values[0] > 0
        if short_below or (last < self.q_max - slack and table.values[-1] > 0):
            taken = "constant" if name == "the resolution" else "zero"
            warn(
                f"{name} is tabulated from {first:g} to {last:g} keV and is taken as {taken} in "
                f"the rest of the range, {self.q_min:g} to {self.q_max:g} keV"
            )

    def _check_margins(self) -> None:
        """Warn of a true efficiency that stops where recoils are still smeared into the range."""
        parts = pieces(self.true_efficiency, self.target.elements, "the efficiency")
        for table in (part for part in parts if isinstance(part, Curve)):
            edges, ends = np.array([self.q_min, self.q_max]), np.array([0, -1])
            with jax.ensure_compile_time_eval():
                sigma = np.asarray(evaluate(self.resolution, jax.numpy.asarray(edges)))
            stops, values = np.asarray(table.energies)[ends], np.asarray(table.values)[ends]
            for stop in stops[(stops > 0) & (values > 0.01) & (abs(stops - edges) < 2 * sigma)]:
                warn(
                    f"the efficiency in true energy is zero beyond {stop:g} keV, though the "
                    "resolution carries recoils from there into the range: extend its table"
                )


def as_detectors(detectors: Any) -> tuple[Detector, ...]:
    """One detector or several, as a tuple."""
    several = tuple(detectors) if isinstance(detectors, list | tuple) else (detectors,)
    if not several or not all(isinstance(each, Detector) for each in several):
        raise InputError("give a jaxdm.Detector, or a list of them")
    return several
