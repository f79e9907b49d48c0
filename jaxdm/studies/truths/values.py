"""The true values that a study holds its fits against, for their bias and their coverage.

A fitted parameter is matched to its truth by name. The numbers of an array go by their labels,
such as heights[0]. A truth is one number or, if it varies, an array with one for each experiment.
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.devices import mapped
from jaxdm.backend.tracing import is_float
from jaxdm.errors import warn
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.parameters.axes import unit_size
from jaxdm.inference.parameters.priors import Prior
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.constants import ZEPTOBARN, Zeptobarn
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.learned import LearnedHalo
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.quantities.checks import one_of
from jaxdm.quantities.labels import labelled, labels_of, parameter_of_label
from jaxdm.studies.plans import Plan
from jaxdm.studies.truths.varying import VaryingTruth

if TYPE_CHECKING:
    from jaxdm.studies.study import Study

TrueValue: TypeAlias = float | Float[np.ndarray, "experiments"]
"""A parameter's truth in the user's unit: one for all experiments, or one for each."""

_ROUNDING = 1e-6  # the relative error with which a truth on a prior's bound is still inside
_MOST_OUTSIDE = 0.02  # the share of varying truths that may lie beyond a prior without a warning


def true_values(
    study: "Study", plan: Plan, space: ParameterSpace, experiments: int
) -> dict[str, TrueValue]:
    """Give every true value that is known, for so many `experiments`. The study's `truth` prevails.

    The `plan` is the study's method of fitting. It knows the true values of the parameters that it
    adds, such as a background's mean number of events. `space` has the parameters of the fits.
    """
    truth: dict[str, TrueValue] = {**plan.true_values()}
    if isinstance(study.halo, Halo):
        truth |= labelled(_of_halo(study.halo))
    truth |= _of_wimp(study)
    # A background with a stated uncertainty is simulated with its nominal events: those that it
    # has when all the detector's parameters are at their defaults.
    for name in space.shapes:
        if nominal_key(name) in space.fixed:
            truth[name] = float(space.fixed[nominal_key(name)])
    if (truths := plan.world.truths) is not None:
        names = {*space.shapes, *truths.varying} - _without_truth(study)
        truth |= _of_each_experiment(truths, tuple(sorted(names)), experiments)
    if "z" in space.shapes and not _shares_components(plan.world.signal.halo, space):
        for label in [label for label in truth if parameter_of_label(label) == "z"]:
            truth[f"halo_{label}"] = truth.pop(label)  # which no fitted parameter matches
    return truth | labelled(study.truth or {})


def true_constants(truths: VaryingTruth, nominal: Mapping[str, float]) -> dict[str, float]:
    """Drop the `nominal` values that vary, and replace those that a study's `true_priors` fix."""
    return {
        name: float(truths.space.fixed.get(name, value))
        for name, value in nominal.items()
        if name not in truths.varying
    }


def drawn_truths(truths: VaryingTruth | None, experiments: int) -> dict[str, Any]:
    """Give the fields of a `ResultWithTruths`, for a result that holds no fit against them."""
    if truths is None:
        return {}
    return {
        "truths": _of_each_experiment(truths, truths.varying, experiments),
        "members": true_members(truths, experiments),
    }


def true_members(truths: VaryingTruth, experiments: int) -> Int[np.ndarray, "experiments"] | None:
    """Give the index in the ensemble of each experiment's true halo, or None without one."""
    if truths.ensemble is None:
        return None
    return mapped(_member, truths, np.arange(experiments, dtype=np.uint32), cpu_batch=256)


def _member(truths: VaryingTruth, index: Array) -> Array:
    """Give one experiment's member of the ensemble."""
    return truths.of_experiment(index).member


def _of_halo(halo: Halo) -> dict[str, Any]:
    """Give the floats in the simulated halo's fields by name, as its parameters' true values.

    If it has the speeds v0 and ve, their difference dv = ve - v0 is added, which is a parameter of
    the model `shifted_dv`.
    """
    fields = {field.name: getattr(halo, field.name) for field in dataclasses.fields(halo)}
    truth = _floats_in(fields)
    if "v0" in truth and "ve" in truth:
        truth["dv"] = truth["ve"] - truth["v0"]
    return truth


def _of_wimp(study: "Study") -> dict[str, float]:
    """Give the mass, density, cross section and interaction's numbers that are the same for all."""
    interaction = study.interaction or SpinIndependent()
    cross_section: object = study.cross_section
    if isinstance(cross_section, Zeptobarn):
        cross_section = ZEPTOBARN * float(cross_section.value)
    given = {"mass": study.wimp_mass, "cross_section": cross_section, "density": study._density}
    truth: dict[str, Any] = {
        name: value for name, value in given.items() if not isinstance(value, Prior | None)
    }
    truth |= _floats_in(vars(interaction) | interaction._parameters())
    return labelled({name: truth[name] for name in truth.keys() - _without_truth(study)})


def _without_truth(study: "Study") -> set[str]:
    """Name the cross section and the interaction's numbers, if the fit assumes another kind."""
    true = study.interaction or SpinIndependent()
    assumed = study._fitted_interaction or SpinIndependent()  # an interaction, or a class
    if type(true) in (assumed, type(assumed)):
        return set()
    return {"cross_section", *vars(true), *true._parameters()}


def _shares_components(true_halo: Halo, space: ParameterSpace) -> bool:
    """Tell whether the coefficients z mean the same in the true halo as in the fitted one.

    Each learned model has its own components, so they do only if the leading ones are the same.
    """
    fitted_halo = space.halo(space.values(jnp.full(space.size, 0.5)))
    true_parts, fitted_parts = _learned_parts(true_halo), _learned_parts(fitted_halo)
    if len(true_parts) != len(fitted_parts):
        return False
    return all(map(LearnedHalo._shares_components, true_parts, fitted_parts))


def _learned_parts(halo: Halo) -> list[LearnedHalo]:
    """List the learned halos within a halo: itself, or the parts of a mixture."""
    parts = jax.tree.leaves(halo, is_leaf=lambda part: isinstance(part, LearnedHalo))
    return [part for part in parts if isinstance(part, LearnedHalo)]


def _floats_in(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the floats and the arrays of floats among some fields."""
    return {name: value for name, value in fields.items() if is_float(value)}


def _of_each_experiment(
    truths: VaryingTruth, names: tuple[str, ...], experiments: int
) -> dict[str, TrueValue]:
    """Draw the experiments' truths, and give those of the named parameters that have one."""
    indices = np.arange(experiments, dtype=np.uint32)
    by_label: dict[str, TrueValue] = {}
    for name, values in mapped(_named_values, (truths, names), indices, cpu_batch=256).items():
        columns = unit_size(name) * values.astype(float).reshape(experiments, -1).T
        for label, column in zip(labels_of(name, values.shape[1:]), columns, strict=True):
            is_constant = name not in truths.varying and np.ptp(column) == 0
            by_label[label] = float(column[0]) if is_constant else column
    return by_label


def _named_values(shared: tuple[VaryingTruth, tuple[str, ...]], index: Array) -> dict[str, Array]:
    """Give one experiment's true values of the named parameters, from its halo and its draws."""
    truths, names = shared
    truth = truths.of_experiment(index)
    known = _of_halo(truth.halo) | truth.values
    return {name: jnp.asarray(known[name]) for name in names if name in known}


def check_truth(
    study: "Study", plan: Plan, space: ParameterSpace, truth: Mapping[str, TrueValue]
) -> None:
    """Refuse a `truth` for what is not fitted, and warn of true values that no fit can reach."""
    # In the space's coordinates, each prior's range is [0, 1]. `unmixed` drops any correlations,
    # so two opposite corners give the ends of every range in the parameter's own unit.
    lowest_and_highest_corner = np.outer([0, 1], np.ones(space.size))
    ranges = dict(space.unmixed.physical(lowest_and_highest_corner))
    for name in labelled(study.truth or {}):
        one_of(name, dict.fromkeys(["mass", *ranges]), "parameter in truth:")
    for name, (low, high) in (ranges | plan.searched_ranges()).items():
        if name not in truth:
            continue
        value, searched = truth[name], f"outside the searched {low:g} to {high:g}"
        is_outside = (value < low - _ROUNDING * abs(low)) | (value > high + _ROUNDING * abs(high))
        if np.ndim(value) == 0 and is_outside:
            warn(f"the true {name}, {value:g}, is {searched}")
        elif np.mean(is_outside) > _MOST_OUTSIDE:
            warn(f"the true {name} is {searched} in {np.mean(is_outside):.0%} of the experiments")
