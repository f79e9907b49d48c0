"""The lines below a printed table that list the priors in force, as --prior would take them."""

import math
from typing import Any

from jaxdm.inference.likelihoods.interaction_model import make_interaction_model
from jaxdm.inference.parameters.models import with_default_priors
from jaxdm.inference.parameters.priors import Gaussian, LogFlat, Prior, Priors, shape_of
from jaxdm.inference.summaries.comparison import Models, complete_entry
from jaxdm.io.analyses.interactions import InteractionKind


def priors_note(
    models: Models,
    defaults: Priors,
    interaction: InteractionKind | None = None,
) -> str:
    """Give the `priors_line` of each of the halo `models`, one below another.

    `models` maps each name to (model, priors) or (model, priors, interaction). An entry of the
    first form takes this `interaction`. `defaults` are as in `priors_line`.
    """
    lines = []
    for name, entry in models.items():
        model, given_priors, fitted_interaction = complete_entry(entry, interaction)
        priors = with_default_priors(model, given_priors)
        lines.append(priors_line(name, priors, defaults, fitted_interaction))
    return "\n".join(lines)


def priors_line(
    name: str,
    priors: Priors,
    defaults: Priors,
    interaction: InteractionKind | None = None,
) -> str:
    """Give one line, such as "priors of shm: mass=log:3..3000 v0=100..400".

    Args:
        name: what to call the model.
        priors: the model's priors and fixed values.
        defaults: the priors of the WIMP's parameters, which hold where `priors` has none. An empty
            mapping also turns off the interaction's default priors. That is for a fit with no such
            parameters, like one to reconstructed points of the speed distribution.
        interaction: the one that is fitted, or None for the spin-independent one.
    """
    interaction_model = make_interaction_model(interaction, priors)
    interaction_defaults = interaction_model.default_priors(priors) if defaults else {}
    in_force = {**defaults, **interaction_defaults, **priors}
    if interaction_model.has_strength:  # a coupling then sets the rate, and no cross section does
        in_force.pop("cross_section", None)
    typed = [f"{parameter}={_prior_text(prior)}" for parameter, prior in in_force.items()]
    return f"priors of {name}: {' '.join(typed) or 'none'}"


def _prior_text(prior: Any) -> str:
    """Spell a prior or a fixed value as --prior takes it. One for an array is only described.

    The forms are "220" (fixed), "100..400" (flat), "log:3..3000" (flat in the logarithm), "220+-20"
    (Gaussian), "220+-20,100..400" (truncated Gaussian) and "<fixed, 8 numbers>" (an array).
    """
    if shape := shape_of(prior):
        kind = type(prior).__name__ if isinstance(prior, Prior) else "fixed"
        return f"<{kind}, {math.prod(shape)} numbers>"
    if not isinstance(prior, Prior):
        return f"{float(prior):g}"
    parts = []
    if isinstance(prior, Gaussian):
        parts.append(f"{prior.mean:g}+-{prior.sigma:g}")
    if prior.low is not None:
        parts.append(f"{prior.low:g}..{prior.high:g}")
    prefix = "log:" if isinstance(prior, LogFlat) else ""
    return prefix + ",".join(parts)
