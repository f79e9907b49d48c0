"""The expected limit as a differentiable function."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.design import Design
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.limits.profile.asymptotic import needed_reach, signal_at_reach
from jaxdm.limits.profile.model import Model as CountingModel
from jaxdm.limits.profile.model import make_models
from jaxdm.limits.signals import Signals, limit_design, make_signals, report_narrow_signals
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.units import LOCAL_DENSITY
from jaxdm.tracing import Numbers, Scalar, finite, is_traced, positive


def confidence(cl: float) -> float:
    if not 0.5 < finite(cl, "cl") < 1:
        raise InputError(f"cl is a confidence level between 0.5 and 1, such as 0.9, not {cl}")
    return float(cl)


def expected_limit(
    detectors: Detector | Sequence[Detector],
    halo: Model,
    masses: Numbers,
    *,
    cl: float = 0.9,
    priors: Priors | None = None,
    density: Scalar = LOCAL_DENSITY,
    interaction: Any = None,
    cells: int | None = None,
) -> Array:
    """The median asymptotic limit of the profile likelihood, in 1e-45 cm^2, at `masses` in GeV.

    It works under `jit`, `vmap` and `grad`, in the halo and in the detectors. For an interaction
    with a strength, it is the factor on that one's rate. Other arguments are as in `limit`, whose
    toys are needed where there are only a few background events.

    >>> import jaxdm
    >>> detector = Detector("Xe", 5, 40, exposure=1e6, background=1e-5)
    >>> print(f"{expected_limit(detector, jaxdm.StandardHalo(), 50):.2f}")
    0.04
    """
    masses = positive(masses, "a WIMP mass")
    lightest = jnp.min(masses) if is_traced(masses) else np.min(masses)
    several = as_detectors(detectors, functions=True)
    design = limit_design(several, halo, lightest, priors, density, interaction, cells)
    upper, signals = _expected(design, masses, needed_reach(0, confidence(cl)))
    report_narrow_signals(design, signals, [False] * len(several), masses)
    return upper


def _signals(design: Design, masses: Array) -> Signals:
    """Elastic signals share a table. Inelastic ones may be lines far apart, and each get one."""
    no_bins = [None] * len(design.instruments)
    if not design.instruments[0].scattering.is_inelastic:
        return make_signals(design, no_bins, masses)
    by_mass = jax.lax.map(lambda mass: make_signals(design, no_bins, mass[None]), masses)
    # The bins and the backgrounds are the same for every mass.
    of_first_mass = jax.tree.map(lambda values: values[0], by_mass)
    # From (masses, variants, 1, bins) to (variants, masses, bins).
    signal = [jnp.swapaxes(values[:, :, 0], 0, 1) for values in by_mass.signal]
    return of_first_mass._replace(signal=signal, cell_shares=by_mass.cell_shares[:, 0])


@compiled
def _expected(design: Design, masses: Array, reach: Array) -> tuple[Array, Signals]:
    """The limits, and the signals that they are for."""
    signals = _signals(design, masses.ravel())
    counts = [jnp.zeros(len(bins)) for bins in signals.bins]

    def of_mass(model: CountingModel) -> Array:
        events = signal_at_reach(model, [*model.start], reach)
        is_seen = (model.size > 0) & jnp.isfinite(events)
        return jnp.where(
            is_seen, jnp.where(is_seen, events, 1.0) / jnp.where(is_seen, model.size, 1.0), jnp.inf
        )

    # The bins are not merged: merged ones would follow the signal, but not in a gradient.
    models = make_models(design, signals, counts, [None] * len(counts))
    return jax.vmap(of_mass)(models).reshape(masses.shape), jax.lax.stop_gradient(signals)
