"""Evaluating one background of a detector.

A background is a sum of terms of up to three kinds. "Recorded" terms are curves in measured energy,
on which the detector does not act. "Recoil" terms are spectra in true energy, which it has yet to
measure. The third kind is the expected events in the bins of a `BinnedDetector`. Each function here
takes the terms of one kind and ignores the rest, and a detector's response adds up the results.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import energy_nodes
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.physics.detectors.backgrounds import Background, EventsInBins, RecoilSpectrum, terms
from jaxdm.physics.detectors.curves import AnyCurve, Combined, Exponential, evaluate, pieces
from jaxdm.physics.nuclei.targets import Target, isotopes

# The Gauss-Legendre panels that all the bins share, for a smooth background and for one that may
# hold lines.
_PANELS = 128
_PANELS_FOR_LINES = 2048


def recorded_terms(background: Background) -> list[AnyCurve]:
    """List the terms that are given as the detector records them."""
    return [
        term for term in terms(background) if not isinstance(term, RecoilSpectrum | EventsInBins)
    ]


def recoil_terms(background: Background) -> list[AnyCurve]:
    """List the rates of the terms that are given as a `RecoilSpectrum`."""
    return [term.rate for term in terms(background) if isinstance(term, RecoilSpectrum)]


def may_hold_lines(background: Background) -> bool:
    """Tell whether the background may have narrow peaks, which need a finer grid of energies.

    That is assumed if a recorded term holds a table, or a function other than an `Exponential`.
    """
    for term in recorded_terms(background):
        for piece in pieces(term, elements=(), name="the background"):
            if callable(piece) and not isinstance(piece, Exponential):
                return True
    return False


def recorded_rate(
    background: Background, energy: Float[Array, "energies"]
) -> Float[Array, "energies"]:
    """Add up the recorded terms at measured energies in keV, in events / (kg day keV)."""
    rates = (evaluate(term, energy) for term in recorded_terms(background))
    return sum(rates, start=jnp.zeros_like(energy))


def recorded_counts(
    background: Background, bins: Float[AnyArray, "bins 2"], detail: int
) -> Float[Array, "bins"]:
    """Integrate `recorded_rate` between each pair of edges in keV, to events / (kg day).

    The quadrature takes `detail` times its usual nodes.
    """
    panels_in_all = _PANELS_FOR_LINES if may_hold_lines(background) else _PANELS
    panels_per_bin = detail * math.ceil(panels_in_all / len(bins))

    def integral(low: Array, high: Array) -> Array:
        nodes, weights = energy_nodes(low, high, panels_per_bin)
        return jnp.sum(weights * recorded_rate(background, nodes))

    lower_edges, upper_edges = bins.T
    return jax.vmap(integral)(lower_edges, upper_edges)


def recoil_rate(
    background: Background, target: Target, element: str | None, true_energy: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Add up the recoil terms at true energies in keV, on one `element`, or on all if it is None.

    The result is in events / (kg day keV) of the whole target.
    """
    elements = [element] if element else target.elements
    total = jnp.zeros_like(true_energy)
    for rate in recoil_terms(background):
        for symbol in elements:
            total += _rate_on_element(rate, target, symbol, true_energy)
    return total


def _rate_on_element(rate: AnyCurve, target: Target, element: str, true_energy: Array) -> Scalar:
    """Return one element's part of a recoil spectrum, at true energies in keV.

    That is its entry in a mapping by elements, or zero if it has none there. Any other spectrum is
    shared among the elements by their fractions of the mass.
    """
    if isinstance(rate, dict):
        return evaluate(rate[element], true_energy) if element in rate else 0.0
    if isinstance(rate, Combined) and rate.summed:
        return sum(_rate_on_element(part, target, element, true_energy) for part in rate.parts)
    _, _, mass_fractions = isotopes(target, element)
    return float(mass_fractions.sum()) * evaluate(rate, true_energy)


def events_in_bins(background: Background, bins: int) -> Float[Array, "bins"]:
    """Return the expected events in each bin, if the whole background is an `EventsInBins`.

    Any other background gives zeros, and `bins` is their number.
    """
    if isinstance(background, EventsInBins):
        return jnp.asarray(background.events)
    return jnp.zeros(bins)
