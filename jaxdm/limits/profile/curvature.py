"""Two ways to mend the curvature of Newton's method, where the information matrix is too small.

The information is a curvature from the rates' first derivatives alone. It misses the bend at the
bottom of a valley in the rate, to which a large held signal drives a fit. A step into such a valley
gains less than it promised, and the change of the gradient along it shows what was missing.

`Stiffness` adds to each parameter's own curvature. That is cheap, and serves a few parameters.
`SecantCurvature` learns the whole matrix. A halo's array needs that, since its numbers can cancel
in the tail of the speeds, which makes a narrow valley that runs across all of their axes.

The fits lie along the last axis of every array.
"""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.numerics import TINY
from jaxdm.backend.small_matrices import column_sums

POOR = 0.25
"""The share of its promised gain below which a step was too long."""

_TIMID = 1.3  # the share of its promised gain above which a step met too much stiffness
_SOFTENING = 4  # by which a timid step divides the stiffness
_MOST_STIFFENING = 8.0  # by which one step's failure may shorten the next through the stiffness
_LEAST_BEND = 0.2  # the share of the curvature along a step that one update must leave


class Trial(NamedTuple):
    """What came of one step.

    Attributes:
        step: the change of the parameters.
        curvature: the matrix with which the step was planned.
        gradient_fall: the gradient of ln L before the step, less that after it.
        promised, gained: the rise of ln L that was foreseen, and the one that came.
        is_kept, is_poor: whether the search moved, and whether it gained too little.
        is_nonlinear: which parameters the rates are not linear in.
    """

    step: Float[Array, "parameters fits"]
    curvature: Float[Array, "parameters parameters fits"]
    gradient_fall: Float[Array, "parameters fits"]
    promised: Float[Array, "fits"]
    gained: Float[Array, "fits"]
    is_kept: Bool[Array, "fits"]
    is_poor: Bool[Array, "fits"]
    is_nonlinear: Bool[Array, "parameters fits"]

    @property
    def foreseen_fall(self) -> Float[Array, "parameters fits"]:
        """The fall of the gradient that the `curvature` gave for this step."""
        return column_sums(self.curvature * self.step[None])


class Curvature(Protocol):
    """What a search has learned about the curvature of ln L. It is a pytree."""

    @classmethod
    def at_start(cls, point: Float[Array, "parameters fits"]) -> Self:
        """Give the state of a search that has learned nothing yet."""

    def matrix(
        self, information: Float[Array, "parameters parameters fits"]
    ) -> Float[Array, "parameters parameters fits"]:
        """Give the matrix for the next step, from the `information` at the best point so far."""

    def after(self, trial: Trial) -> Self:
        """Learn from one more step."""


class Stiffness(NamedTuple):
    """The information, with something `added` to its diagonal."""

    added: Float[Array, "parameters fits"]

    @classmethod
    def at_start(cls, point: Float[Array, "parameters fits"]) -> Self:
        """Add nothing."""
        return cls(jnp.zeros_like(point))

    def matrix(
        self, information: Float[Array, "parameters parameters fits"]
    ) -> Float[Array, "parameters parameters fits"]:
        """Give information + diag(added)."""
        return information + jnp.eye(len(self.added))[..., None] * self.added[None]

    def after(self, trial: Trial) -> Self:
        """Stiffen each nonlinear parameter whose gradient fell by more than was foreseen."""
        step, promised = trial.step, trial.promised
        unforeseen_loss = step * (trial.gradient_fall - trial.foreseen_fall)
        is_blamed = trial.is_poor & trial.is_nonlinear & (unforeseen_loss > POOR * promised)
        # The extra fall of the gradient over the step is the missing curvature, up to a cap.
        missing = jnp.minimum(unforeseen_loss, _MOST_STIFFENING * promised) / (step**2 + TINY)
        is_timid = trial.is_kept & (trial.gained > _TIMID * promised)
        added = jnp.where(is_timid, self.added / _SOFTENING, self.added)
        return self._replace(added=added + jnp.where(is_blamed, missing, 0.0))


class SecantCurvature(NamedTuple):
    """The information until a step is poor, and from then on a matrix that is `learned` by BFGS.

    With the matrix B, the step s and the gradient's fall y, each step changes it to:

        B - (B s) (B s)^T / (s . B s) + y y^T / (s . y)

    Where s . y is small or negative, y is first mixed with B s, so that B stays positive. That is
    Powell's damping (Nocedal and Wright, Numerical Optimization, section 18.3).
    """

    learned: Float[Array, "parameters parameters fits"]
    is_learning: Bool[Array, "fits"]

    @classmethod
    def at_start(cls, point: Float[Array, "parameters fits"]) -> Self:
        """Trust the information."""
        return cls(jnp.zeros((len(point), *point.shape)), jnp.zeros(point.shape[-1], bool))

    def matrix(
        self, information: Float[Array, "parameters parameters fits"]
    ) -> Float[Array, "parameters parameters fits"]:
        """Give the learned matrix if there is one."""
        return jnp.where(self.is_learning, self.learned, information)

    def after(self, trial: Trial) -> Self:
        """Update the matrix. If rounding or a NaN has spoilt it, go back to the information."""
        foreseen_fall = trial.foreseen_fall
        foreseen_bend = column_sums(trial.step * foreseen_fall)
        found_bend = column_sums(trial.step * trial.gradient_fall)
        bend = jnp.maximum(found_bend, _LEAST_BEND * foreseen_bend)
        damped_share = (foreseen_bend - bend) / (foreseen_bend - found_bend)
        share = jnp.where(bend > found_bend, damped_share, 1.0)
        fall = share * trial.gradient_fall + (1 - share) * foreseen_fall

        learned = trial.curvature - _outer(foreseen_fall) / foreseen_bend + _outer(fall) / bend
        is_sound = (foreseen_bend > 0) & jnp.isfinite(learned).all(axis=(0, 1))
        is_learning = (self.is_learning | trial.is_poor) & is_sound
        return self._replace(learned=jnp.where(is_learning, learned, 0.0), is_learning=is_learning)


def _outer(vector: Float[Array, "parameters fits"]) -> Float[Array, "parameters parameters fits"]:
    """Give each fit's product of its vector with itself, v v^T."""
    return vector[:, None] * vector[None]
