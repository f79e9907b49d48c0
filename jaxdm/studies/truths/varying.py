"""A truth that differs from one simulated experiment to the next.

Its halo is a member of an ensemble, or comes from a model. Any of its parameters may be drawn from
a prior. Like its events, an experiment's truth depends only on the study's seed and on its index.

The parameters have a `ParameterSpace`, as those of a fit do. It maps a point u of the unit cube,
where each prior's range is [0, 1], to their values and to the model's halo.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, Int, UInt32

from jaxdm.backend.types import AnyArray
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.ensembles.ensemble import HaloEnsemble
from jaxdm.errors import InputError
from jaxdm.events.sampler import uniform_numbers
from jaxdm.inference.likelihoods.detector_model import DetectorLike
from jaxdm.inference.likelihoods.fit_setup import FitSetup, make_fit_setup
from jaxdm.inference.parameters.models import Model, with_default_priors
from jaxdm.inference.parameters.priors import (
    CustomPrior,
    Prior,
    PriorOrValue,
    check_mapping,
)
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.constants import ZEPTOBARN
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.quantities.checks import instance_of

if TYPE_CHECKING:
    from jaxdm.studies.study import Study

_ARGUMENT_OF = {"mass": "wimp_mass", "cross_section": "cross_section", "density": "density"}
_BELOW_ONE = 1 - 1e-7  # a probability whose normal quantile is finite in float32


class Truth(NamedTuple):
    """One experiment's truth.

    Attributes:
        values: those of all its parameters, with the cross section in zeptobarn (1e-45 cm^2).
        halo: its halo.
        member: that halo's index in the ensemble, or 0 if there is none.
    """

    values: Values
    halo: Halo
    member: Int[Array, ""]


class VaryingTruth(eqx.Module):
    """What draws each experiment's `Truth`.

    Attributes:
        key: its random key, as two 32-bit words.
        space: the true parameters, with their priors or their fixed values.
        drawn: the parameters that are drawn. Any other that has a prior stays at its mean.
        ensemble: the halos to draw from, with any densities that are to be used. If there is none,
            the `space` gives the halo.
    """

    key: UInt32[AnyArray, "2"]
    space: ParameterSpace
    drawn: tuple[str, ...] = eqx.field(static=True)
    ensemble: HaloEnsemble | None

    @property
    def varying(self) -> tuple[str, ...]:
        """The names of the parameters that vary: the `drawn` ones, and the members' density."""
        if self.ensemble is not None and self.ensemble.densities is not None:
            return (*self.drawn, "density")
        return self.drawn

    def of_experiment(self, index: UInt32[Array, ""]) -> Truth:
        """Draw the truth of the experiment with this index."""
        counters = jnp.arange(1 + self.space.size, dtype=jnp.uint32)
        uniform = uniform_numbers(jnp.asarray(self.key), index, counters).uniform
        member = jnp.zeros((), jnp.int32)
        if self.ensemble is not None:
            cumulative = jnp.cumsum(self.ensemble.weights)
            member = jnp.sum(cumulative < uniform[0] * cumulative[-1], dtype=jnp.int32)
        return self.at(member, uniform[1:])

    def at(self, member: Int[AnyArray, ""], quantiles: Float[AnyArray, "axes"]) -> Truth:
        """Give the truth with this member, and each drawn number at a quantile of its prior."""
        values = self.space.values(self._point_at(quantiles))
        member = jnp.asarray(member)
        if self.ensemble is None:
            return Truth(values, self.space.halo(values), member)
        if self.ensemble.densities is not None:
            values = values | {"density": jnp.asarray(self.ensemble.densities)[member]}
        return Truth(values, self.ensemble._member(member), member)

    def _point_at(self, quantiles: Float[AnyArray, "axes"]) -> Float[Array, "axes"]:
        """Give the point u below which each axis has these shares p of its prior.

        A flat or a log-flat prior has u = p. With Phi for the normal distribution function, a
        Gaussian that is cut at u = 0 and u = 1 has:

            u = mean + sigma Phi^-1((1 - p) Phi(-mean / sigma) + p Phi((1 - mean) / sigma))
        """
        mean, is_gaussian = self.space.centres, self.space.widths > 0
        sigma = jnp.where(is_gaussian, self.space.widths, 1.0)
        below = (1 - quantiles) * ndtr(-mean / sigma) + quantiles * ndtr((1 - mean) / sigma)
        gaussian = jnp.clip(mean + sigma * ndtri(jnp.minimum(below, _BELOW_ONE)), 0, 1)
        drawn = jnp.where(is_gaussian, gaussian, quantiles)
        return jnp.where(self.space.axes_of(self.drawn), drawn, mean)


def make_truth(
    study: "Study", detectors: Sequence[DetectorLike], key: UInt32[np.ndarray, "2"], cells: int
) -> tuple[VaryingTruth, FitSetup]:
    """Check what a study says of its truth, and make what draws it.

    The second result describes the `detectors` as functions of the true parameters, as that of a
    fit would, for tables with so many `cells` of true energy.
    """
    if study.interaction is not None:  # its numbers are the truth, wherever no prior replaces them
        instance_of(study.interaction, Interaction, "the interaction")
    if isinstance(study.halo, HaloEnsemble):
        ensemble = study.halo._for_programs(with_densities=study._density is None)
        model: Model = ensemble[0]  # which only lends its kind to the checks
    else:
        ensemble, model = None, study.halo
    priors = with_default_priors(model, _true_priors(study))
    if ensemble is not None and ensemble.densities is not None:
        priors["density"] = float(ensemble.weights @ ensemble.densities)
    for name, prior in priors.items():
        if isinstance(prior, CustomPrior):
            raise InputError(f"a true {name} is drawn only from a Flat, LogFlat or Gaussian prior")

    fit_setup = make_fit_setup(
        detectors,
        model,
        priors,
        defaults={"cross_section": ZEPTOBARN},
        cells=cells,
        need_free=False,
        interaction=study.interaction,
    )
    fit_setup = as_formulas(fit_setup.for_unchecked_use())
    # A fit may interpolate a halo's integrals, but the truth takes them as they are.
    exact = [dataclasses.replace(table, interpolation=None) for table in fit_setup.accuracies]
    fit_setup = dataclasses.replace(fit_setup, accuracies=tuple(exact))
    drawn = tuple(name for name, prior in priors.items() if isinstance(prior, Prior))
    return VaryingTruth(key, fit_setup.space, drawn, ensemble), fit_setup


def _true_priors(study: "Study") -> dict[str, PriorOrValue]:
    """Join the study's `true_priors` with its mass, cross section and density."""
    given = study.true_priors or {}
    check_mapping(given)
    for name in given:
        if name in _ARGUMENT_OF:
            raise InputError(f"give the true {name} or its prior as {_ARGUMENT_OF[name]}")
    priors = {**given, "mass": study.wimp_mass}
    if study._density is not None:
        priors["density"] = study._density
    # The default is left out, since an interaction with a strength takes no cross section.
    is_default = isinstance(study.cross_section, float) and study.cross_section == ZEPTOBARN
    if not is_default:
        priors["cross_section"] = study.cross_section
    return priors
