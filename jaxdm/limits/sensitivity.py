"""The expected limit as a differentiable function.

`limit` searches on the host, so JAX cannot transform it. `expected_limit` gives only the median
asymptotic limit of the profile likelihood, and does all its work inside one trace.
"""

import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.limits.diagnostics import warn_of_narrow_signals
from jaxdm.limits.hypothesis import Hypothesis, InteractionChoice, limit_setup
from jaxdm.limits.nuisances import shape_axes, spanning_points
from jaxdm.limits.profile.asymptotic import median_reach
from jaxdm.limits.profile.exact import ExactRates
from jaxdm.limits.profile.reach import signal_at_reach
from jaxdm.limits.signals import MassSignal, SignalGroup, make_signal_group
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.quantities.checks import finite, positive

_FAINTEST_SIGNAL = 1e-30  # events at the reference coupling. A fainter signal counts as none.


def checked_confidence(cl: float) -> float:
    """Give the confidence level as a float, if it lies between 0.5 and 1."""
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
    interaction: InteractionChoice = None,
    cells: int | None = None,
) -> Array:
    """Give the median limit that background alone would set, as a differentiable function.

    It works under `jit`, `vmap` and `grad`, in the halo and in the detectors. The limit is the
    asymptotic one of the two-sided profile likelihood, after Cowan et al. (arXiv:1007.1727). That
    is the signal s for which:

        q_A(s) = [Phi^-1((1 + cl) / 2)]^2

    Here q_A is -2 ln of the likelihood ratio for data that equal the expected background, and Phi
    is the normal distribution function. With only a few background events, use the toys of `limit`.

    Args:
        detectors: one detector or several, with their backgrounds.
        halo: a halo, or a model whose parameters the `priors` give.
        masses: the WIMP masses in GeV, in any shape.
        cl: the confidence level, between 0.5 and 1.
        priors: a value, or a `Flat` or a `Gaussian` prior, for parameters of a background, a
            detector, the halo or the interaction.
        density: the local density of WIMPs in GeV/cm^3.
        interaction: how the WIMP scatters; by default spin-independently.
        cells: the number of true energies at which each detector is tabulated; by default 512, or
            256 for a detector whose response is uncertain.

    Returns:
        The limit on the cross section in 1e-45 cm^2, with the shape of `masses`. For an interaction
        with a `strength`, it is the factor on that one's rate. It is infinite if there is no limit.

    >>> import jaxdm
    >>> detector = Detector("Xe", 5, 40, exposure=1e6, background=1e-5)
    >>> print(f"{expected_limit(detector, jaxdm.StandardHalo(), 50):.2f}")
    0.04
    """
    wimp_masses = positive(masses, "a WIMP mass")
    lightest = jnp.min(wimp_masses) if is_traced(wimp_masses) else np.min(wimp_masses)
    experiments = as_detectors(detectors, functions=True)
    hypothesis = Hypothesis(halo, density, interaction, priors)
    setup = limit_setup(experiments, hypothesis, lightest, cells)
    points = spanning_points(setup.fit_setup.space)
    reach = median_reach(checked_confidence(cl))

    upper, groups = _median_limits(setup.fit_setup, setup.observations, wimp_masses, points, reach)
    if not is_traced((groups, wimp_masses)):
        signals = _signals_by_mass(jax.device_get(groups))
        warn_of_narrow_signals(setup.observations, signals, np.ravel(wimp_masses))
    return upper


@compiled
def _median_limits(
    fit_setup: FitSetup,
    observations: Sequence[Observation],
    masses: Float[Array, "*masses"],
    points: Float[Array, "points nuisances"],
    reach: Float[Array, ""],
) -> tuple[Float[Array, "*masses"], SignalGroup]:
    """Give the limits over the reference coupling, and the groups of signals that they are for.

    The reference is 1e-45 cm^2, or the interaction's own strength. A group is some masses that
    share one table of each detector's response. All masses form one group, unless the scattering is
    inelastic, so that their spectra may lie far apart, or a nuisance parameter changes a spectrum's
    shape. Each mass then has a group of its own. The groups are stacked along a first axis.

    Args:
        fit_setup, observations: the model, and the detectors' empty observations.
        masses: the WIMP masses in GeV.
        points: values of the nuisance parameters whose recoils the tables must span.
        reach: the root of q_A at the limit.
    """

    def limits_of_group(group_masses: Array) -> tuple[Array, SignalGroup]:
        """Give the limits of masses that share their tables, and their signals for the warnings."""
        group = make_signal_group(fit_setup, observations, group_masses, points, with_lists=False)
        is_visible = group.total_events > _FAINTEST_SIGNAL
        reference_events = jnp.where(is_visible, group.total_events, 1.0)
        rates = ExactRates(group.binned, fit_setup.space, group_masses, reference_events)
        nominal = jnp.asarray(group.nominal)
        limit_in_events = jax.lax.map(
            lambda position: signal_at_reach(rates, position, nominal, reach),
            jnp.arange(len(group_masses)),
        )
        has_limit = is_visible & jnp.isfinite(limit_in_events)
        finite_events = jnp.where(has_limit, limit_in_events, 1.0)  # keeps NaN out of gradients
        upper = jnp.where(has_limit, finite_events / reference_events, jnp.inf)
        return upper, jax.lax.stop_gradient(group)

    is_inelastic = fit_setup.detector_models[0].interaction_model.is_inelastic
    if is_inelastic or shape_axes(fit_setup.space).any():
        masses_by_group = masses.reshape(-1, 1)
    else:
        masses_by_group = masses.reshape(1, -1)
    upper, groups = jax.lax.map(limits_of_group, masses_by_group)
    return upper.reshape(masses.shape), groups


def _signals_by_mass(stacked_groups: SignalGroup) -> list[MassSignal]:
    """Split the second result of `_median_limits` into one predicted signal for each WIMP mass.

    Its arrays have a first axis over groups, which are sets of masses that share tables of the
    response. The list is in the order of the flattened masses, as `warn_of_narrow_signals` needs.
    """
    group_count, group_size = stacked_groups.masses.shape
    signals = []
    for index in range(group_count):
        group = jax.tree.map(operator.itemgetter(index), stacked_groups)
        signals += [MassSignal(group, position) for position in range(group_size)]
    return signals
