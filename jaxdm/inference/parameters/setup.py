"""Checking a user's priors against a model, and making their `Space`."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.errors import InputError, unknown
from jaxdm.inference.parameters.priors import CustomPrior, Gaussian, LogFlat, Prior
from jaxdm.inference.parameters.space import (
    Axis,
    Model,
    Priors,
    Space,
    model_name,
    model_parameters,
    to_traced,
    unit_size,
)
from jaxdm.numerics import elementwise, gauss_legendre
from jaxdm.physics.halos.checks import check_for_rates
from jaxdm.physics.halos.halo import Halo
from jaxdm.tracing import Numbers, Scalar, is_traced, non_negative, positive
from jaxdm.user_code.formulas import named_function

_POSITIVE = re.compile(
    r"v0|v_max|v_esc|dispersion|(mediator_)?mass|density|(energy|resolution)_scale(_\d+)?"
)
_NOT_NEGATIVE = re.compile(r"(k|p|speed|cross_section|efficiency_scale)[_\d]*|background(_.*|\d*)")


def make_space(model: Model, priors: Priors, own: Priors, need_free: bool = True) -> Space:
    """Check `priors` against the model's parameters and a likelihood's `own` default priors.

    One of its own whose default is None exists only if it is given.
    """
    parameters = model_parameters(model)
    if not isinstance(priors, Mapping):
        raise InputError("priors are a dictionary from parameter names to priors or numbers")
    if clash := [name for name in parameters if name in own]:
        raise InputError(f"the model's parameter {clash[0]!r} has a reserved name: rename it")
    for name in priors:
        if name not in parameters and name not in own:
            raise unknown(f"parameter of the model {model_name(model)}:", name, [*parameters, *own])
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in priors:
            raise InputError(f"the model {model_name(model)} needs a prior or a value for {name}")
    given = {name: priors[name] for name in parameters if name in priors}
    kept = [name for name, default in own.items() if default is not None or name in priors]
    everything = given | {name: priors.get(name, own[name]) for name in kept}
    free = {name: prior for name, prior in everything.items() if isinstance(prior, Prior)}
    if need_free and not free:
        raise InputError("every parameter is fixed: give at least one a prior with a range")
    fixed = {k: _check_sign(k, to_traced(k, v)) for k, v in everything.items() if k not in free}
    space = Space(
        names=tuple(free),
        axes=np.array([_axis(*item) for item in free.items()]).reshape(-1, 6),  # type: ignore[arg-type]
        custom=tuple(map(_custom_density, free.values())),
        fixed=fixed,
        model=None if isinstance(model, Halo) else named_function(model, given),
        halo_names=tuple(given),
        fixed_halo=model if isinstance(model, Halo) else None,
    )
    _try_model(space, model_name(model))
    return dataclasses.replace(space, has_one_peak=_is_simple(space))


def _custom_density(prior: Prior) -> Callable[[Array], Array] | None:
    if not isinstance(prior, CustomPrior):
        return None
    return jax.tree_util.Partial(prior.log_density)


def _check_sign(name: str, value: Numbers) -> Numbers:
    if _POSITIVE.fullmatch(name) and name != "v_max":
        return positive(value, "the WIMP mass" if name == "mass" else name)
    is_amplitude = name.startswith(("background_", "cross_", "efficiency_scale"))
    return non_negative(value, name) if is_amplitude or name == "background" else value


def _bounds(name: str, prior: Prior) -> tuple[float, float]:
    if not isinstance(prior, Gaussian):
        return prior.low, prior.high
    low, high = prior.mean - 5 * prior.sigma, prior.mean + 5 * prior.sigma
    if _POSITIVE.fullmatch(name) or _NOT_NEGATIVE.fullmatch(name):
        low = max(low, prior.mean / 100 if _POSITIVE.fullmatch(name) else 0.0)
    return low if prior.low is None else prior.low, high if prior.high is None else prior.high


def central_value(name: str, prior: Prior | Scalar) -> Scalar:
    """The value in the middle of a prior's range, in traced units."""
    if not isinstance(prior, Prior):
        return to_traced(name, prior)
    return float(_axis(name, prior).value(0.5, np))


def _axis(name: str, prior: Prior) -> Axis:
    low, high = (_check_sign(name, to_traced(name, end)) for end in _bounds(name, prior))
    if not low < high:
        raise InputError(f"the prior for {name} has an empty range: give both of its bounds")
    if isinstance(prior, LogFlat):
        return Axis(math.log(low), math.log(high / low), 1.0, 0.0, 0.0, 0.0)
    span = high - low
    if isinstance(prior, Gaussian):
        mean, sigma = (
            (prior.mean / unit_size(name) - low) / span,
            prior.sigma / unit_size(name) / span,
        )
        near, far = sorted(((0 - mean) / sigma, (1 - mean) / sigma), key=abs)
        side = math.copysign(1 / math.sqrt(2), far)
        inside = (math.erfc(side * near) - math.erfc(side * far)) / 2
        if not inside > 1e-12 or sigma < 1e-6:
            raise InputError(f"the Gaussian prior for {name} does not suit its range")
        norm = sigma * math.sqrt(2 * math.pi) * inside
        return Axis(low, span, 0.0, mean, sigma**-2, math.log(norm))
    log_norm = _custom_norm(name, prior, low, span) if isinstance(prior, CustomPrior) else 0.0
    return Axis(low, span, 0.0, 0.0, 0.0, log_norm)


def _custom_norm(name: str, prior: CustomPrior, low: float, span: float) -> float:
    nodes, weights = gauss_legendre(4, 512)
    with jax.ensure_compile_time_eval():
        logs = np.asarray(elementwise(prior.log_density, jnp.asarray(low + span * nodes)), float)
    if not np.isfinite(logs).all():
        raise InputError(f"the log density of the prior for {name} is not finite in all its range")
    return float(logs.max() + np.log(weights @ np.exp(logs - logs.max())))


def _is_simple(space: Space) -> bool:
    """Whether the halo is one broad hump, whose own numbers rise or fall steadily with the model's.

    A free date does not count as that, since the laboratory has each speed twice a year. Nor
    is anything known of a prior that the user wrote.
    """
    if any(space.custom):
        return False
    if not space.central_halo()._is_broad:
        return False
    if is_traced(space):
        return True
    diagonal = np.outer(np.linspace(0, 1, 7), np.ones(len(space.names)))
    halos = [space.halo(space.on_host(u)) for u in diagonal]
    if not all(halo._is_broad for halo in halos):
        return False
    if is_traced(halos):
        return True
    dates = [getattr(halo, "date", None) for halo in halos]
    for versions in zip(*map(jax.tree.leaves, halos), strict=True):
        earlier, later = np.array(versions[:-1]), np.array(versions[1:])
        if np.any((later > earlier).any(axis=0) & (later < earlier).any(axis=0)):
            return False
    return bool(dates[0] == dates[-1])


def _try_model(space: Space, name: str) -> None:
    """Build the halo at the priors' ends and centre, so that its own checks run."""
    if is_traced(space):
        return
    for u in (0.0, 1.0, 0.5):
        try:
            halo = space.halo(space.on_host(np.full(len(space.names), u)))
        except InputError as error:
            raise InputError(f"the priors do not suit the model {name}: {error}") from None
        if not isinstance(halo, Halo):
            raise InputError(f"the model {name} gives a {type(halo).__name__}, not a jaxdm.Halo")
    check_for_rates(halo)
