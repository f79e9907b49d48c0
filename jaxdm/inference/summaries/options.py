"""The types of the options that `fit`, `compare` and `sample` pass on to a posterior."""

from collections.abc import Callable
from typing import TypeAlias, TypedDict

from jaxdm.physics.interactions.interaction import Interaction

InteractionChoice: TypeAlias = Interaction | Callable[..., Interaction] | None
"""An interaction, a class or a function that gives one, or None for the spin-independent one."""


class PosteriorOptions(TypedDict, total=False):
    """The keyword arguments of `Posterior`, which describes them."""

    normalization: str
    full_covariance: bool
    mass_error: str
    bins: int | None
    cells: int | None
    interaction: InteractionChoice
