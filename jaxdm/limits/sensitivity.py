"""The expected limit as a differentiable function."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.limits.hypothesis import Hypothesis, limit_setup, shape_axes, spanning_points
from jaxdm.limits.profile.asymptotic import median_reach
from jaxdm.limits.profile.exact import ExactRates
from jaxdm.limits.profile.reach import signal_at_reach
from jaxdm.limits.signals import Place, Signals, make_signals, report_narrow_signals
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.quantities.checks import finite, positive

_FAINTEST = 1e-30  # events at one zeptobarn


def confidence(cl: float) -> float:
    if not 0.5 < finite(cl, "cl") < 1:
        raise InputError(f"cl is a confidence level between 0.5 and 1, such as 0.9, not {cl}")
    return float(cl)


def expected_limit(
    detectors: Detector | Sequence[Detector],
    halo: Model,
    masses: OldNumbers,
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
    hypothesis = Hypothesis(halo, density, interaction, priors)
    fit_setup, observations = limit_setup(several, hypothesis, lightest, cells)
    points, reach = spanning_points(fit_setup.space), median_reach(confidence(cl))
    upper, tables = _expected(fit_setup, observations, masses, points, reach)
    if not is_traced((tables, masses)):
        report_narrow_signals(observations, _places(jax.device_get(tables)), np.ravel(masses))
    return upper


@compiled
def _expected(
    fit_setup: FitSetup,
    observations: Sequence[Observation],
    masses: Array,
    points: Array,
    reach: Array,
) -> tuple[Array, Signals]:
    """The limits, and the signals that they are for, along a first axis for their tables.

    Masses share a table, unless they may give lines far apart or have uncertain shapes.
    """

    def on_one_table(own_masses: Array) -> tuple[Array, Signals]:
        signals = make_signals(fit_setup, observations, own_masses, points, False)
        is_seen = signals.sizes > _FAINTEST
        sizes = jnp.where(is_seen, signals.sizes, 1.0)
        rates = ExactRates(signals.binned, fit_setup.space, own_masses, sizes)
        events = jax.lax.map(
            lambda position: signal_at_reach(rates, position, signals.nominal, reach),
            jnp.arange(len(own_masses)),
        )
        has_limit = is_seen & jnp.isfinite(events)
        upper = jnp.where(has_limit, jnp.where(has_limit, events, 1.0) / sizes, jnp.inf)
        return upper, jax.lax.stop_gradient(signals)

    are_apart = (
        fit_setup.detector_models[0].interaction_model.is_inelastic
        or shape_axes(fit_setup.space).any()
    )
    upper, tables = jax.lax.map(on_one_table, masses.reshape((-1, 1) if are_apart else (1, -1)))
    return upper.reshape(masses.shape), tables


def _places(tables: Signals) -> list[Place]:
    count, masses_of_each = tables.masses.shape
    apart = [jax.tree.map(operator.itemgetter(index), tables) for index in range(count)]
    return [Place(signals, position) for signals in apart for position in range(masses_of_each)]
