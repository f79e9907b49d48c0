"""The halo model that is learned from an ensemble, with the prior that the ensemble gives it.

`components.py` finds the mean of the members' sqrt(f1) and the principal components of its scatter,
where f1 is the speed distribution. A model adds the components to the mean with free coefficients.
"""

import dataclasses
import inspect
import itertools
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jaxdm.backend.types import AnyArray, Numbers, Scalar
from jaxdm.ensembles.components import Components, DensityPrior
from jaxdm.errors import InputError
from jaxdm.inference.parameters.priors import Gaussian
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.learned import LearnedHalo
from jaxdm.quantities.checks import finite, instance_of, positive, whole_number
from jaxdm.results.display import Printable, Table

# By default a model has the fewest components in this range that miss at most this share.
_FEWEST_COMPONENTS, _MOST_COMPONENTS = 8, 32
_USUAL_MISS = 0.02
# The members' variance of sqrt(f1), up to which rates are so nearly linear in the coefficients that
# a posterior has one peak. Simulated Milky Ways have 0.01.
_MOST_VARIANCE_FOR_ONE_PEAK = 0.02


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EnsembleModel(Printable):
    """A halo model that is learned from an ensemble, as `HaloEnsemble.model` gives it.

    It goes wherever a model does, and brings its own prior. With the mean of the members' sqrt(f1)
    and its principal components B_k, each scaled by the members' spread along it:

        f1(v) = (mean(v) + sum over k of z_k B_k(v))^2, normalized,      z_k ~ N(0, 1)

    Call it with the array `z` to get a halo. A model with the density also takes `density`, in
    GeV/cm^3, which is then the fit's own. Its shape follows the density as the members' shapes do,
    and `z` describes the scatter that is left. Print a model to see how much it misses.

    Attributes:
        name: what results call it.
        learned: the mean and the components, as arrays over evenly spaced speeds.
    """

    name: str
    learned: Components

    # A fit lets only such a model have an argument "density", which it shares with the rate.
    _shares_density: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Put the model's name and parameters where a fit looks for those of a function."""
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        parameters = [inspect.Parameter(name, kind) for name in self.default_priors]
        object.__setattr__(self, "__signature__", inspect.Signature(parameters))
        object.__setattr__(self, "__name__", self.name)

    @property
    def components(self) -> int:
        """The number of components, which is the length of `z`."""
        return len(self.learned.curves)

    @property
    def default_priors(self) -> dict[str, Gaussian]:
        """The priors of `z` and of any `density`, which hold unless a fit is given others."""
        priors = {"z": Gaussian(np.zeros(self.components), 1.0)}
        if self.learned.density is not None:
            priors["density"] = Gaussian(self.learned.density.mean, self.learned.density.sigma)
        return priors

    @property
    def missed(self) -> float:
        """The share of the members' variance of sqrt(f1) that the components miss."""
        return float(self.learned.missed[-1])

    @property
    def missed_if_left_out(self) -> float:
        """The share that is missed in members left out of the learning, a tenth at a time.

        This is what a new halo can expect. It is far above `missed` if the members are too few.
        """
        return float(self.learned.missed_if_left_out[-1])

    @property
    def _is_nearly_linear(self) -> bool:
        """Whether a search may start at the priors' centre, and need not scan the parameters."""
        return self.learned.variance < _MOST_VARIANCE_FOR_ONE_PEAK

    def __call__(self, z: Numbers, density: Scalar | None = None) -> Halo:
        """Make the halo for these values of the parameters. This can be traced.

        Args:
            z: one coefficient for each component, with no unit. Zeros give the mean halo.
            density: the local density in GeV/cm^3, if the model has it. By default it is the mean.

        Returns:
            The halo. Like any other it is only a shape, so give a rate the density too.
        """
        coefficients = finite(z, "z")
        if np.shape(coefficients) != (self.components,):
            raise InputError(
                f"z of {self.name} has {self.components} numbers, not the shape {np.shape(z)}"
            )
        mean, curves = self._mean_and_curves(density)
        return LearnedHalo(coefficients, mean, curves, self.learned.v_max, self._is_nearly_linear)

    def nearest(self, halo: Halo, density: float | None = None) -> np.ndarray:
        """Find the coefficients with which the model comes nearest to a halo's sqrt(f1).

        Args:
            halo: any halo, such as a member of the ensemble.
            density: that halo's density in GeV/cm^3, if the model has it. By default the mean.

        Returns:
            The array `z`. Numbers beyond about 3 say that the halo is unlike the members.
        """
        root = np.sqrt(np.asarray(instance_of(halo, Halo, "the halo").f1(self.learned.speeds)))
        mean, curves = self._mean_and_curves(density)
        z, *_ = np.linalg.lstsq(curves.T, root - mean)
        return z

    def _mean_and_curves(
        self, density: Scalar | None
    ) -> tuple[Float[AnyArray, "nodes"], Float[np.ndarray, "components nodes"]]:
        """Give the mean of sqrt(f1) at this density in GeV/cm^3, and the curves that `z` adds."""
        learned = self.learned
        if learned.density is None:
            if density is not None:
                raise InputError(f"{self.name} has no density: make the model with density=True")
            return learned.mean, learned.curves
        density = learned.density.mean if density is None else positive(density, "the density")
        sigmas_above_mean = (density - learned.density.mean) / learned.density.sigma
        shift = sigmas_above_mean * (learned.density.correlations @ learned.curves)
        return learned.mean + shift, _scatter_at_one_density(learned.density) @ learned.curves

    def table(self) -> Table:
        """Make the printed table: the share of the variance that 1, 2, ... components miss."""
        learned = self.learned
        columns = (100 * learned.missed).tolist(), (100 * learned.missed_if_left_out).tolist()
        header = ("components", "missed in the members [%]", "missed in a new halo [%]")
        notes = ["shares of the variance of sqrt(f1); a new halo is one left out of the learning"]
        if (density := learned.density) is not None:
            notes.append(f"density: {density.mean:.3g} +- {density.sigma:.2g} GeV/cm^3")
        if learned.note:
            notes.append(learned.note)
        title = f"The model {self.name}, learned from {learned.members} halos"
        return Table(title, header, list(zip(itertools.count(1), *columns)), notes)

    def __repr__(self) -> str:
        return f"EnsembleModel({self.name!r}, components={self.components})"


def _scatter_at_one_density(prior: DensityPrior) -> Float[np.ndarray, "components components"]:
    """Give the square root of the coefficients' covariance among halos of the same density.

    With r for the coefficients' correlations with the density, that covariance is I - r r^T, and:

        root = I - r r^T / (1 + sqrt(1 - |r|^2))
    """
    r = prior.correlations
    unexplained = max(1 - r @ r, 0.0)
    return np.eye(len(r)) - np.outer(r, r) / (1 + np.sqrt(unexplained))


def make_model(
    name: str, learned: Components, components: int | None, with_density: bool
) -> EnsembleModel:
    """Make the model of the leading `components`, or of the usual number for None."""
    available = len(learned.curves)
    if components is None:
        needed = 1 + np.count_nonzero(learned.missed > _USUAL_MISS)
        components = min(max(int(needed), _FEWEST_COMPONENTS), _MOST_COMPONENTS, available)
    if whole_number(components, "components") > available:
        raise InputError(f"{name} has at most {available} components, not {components}")
    if with_density and learned.density is None:
        raise InputError(f"{name} has no densities that differ, so a model cannot learn them")
    if not with_density:
        learned = dataclasses.replace(learned, density=None)
    return EnsembleModel(name, learned.leading(components))
