"""The ensemble that comes with jaxdm: halos like the Milky Ways of the simulation TNG50.

The file `tng50.json` holds the mean and the leading principal components of 98 galaxies' speed
distributions, and names their source. `scripts/tng50_components.py` computes it. The galaxies are
not distributed, so the members here are drawn:

    sqrt(f1) = mean + sum over k of z_k component_k

The galaxies' coefficients z have a variance of 1, but are not Gaussian: a few galaxies have hardly
any fast WIMPs. So the file also has the directions in z that change the mean inverse speed eta at
100, 200, ... 700 km/s, and the galaxies' quantiles along each. Gaussian draws are moved until they
have those quantiles.
"""

import functools
import json
import pathlib
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxdm.backend.tracing import unchecked_copy
from jaxdm.ensembles.components import Components, DensityPrior
from jaxdm.ensembles.ensemble import HaloEnsemble
from jaxdm.physics.halos.tabulated import TabulatedHalo
from jaxdm.quantities.checks import checked_seed, whole_number

NAME = "tng50"
COMPONENTS_FILE = pathlib.Path(__file__).with_name("tng50.json")
_TRUSTED_SPEED = 650  # km/s, up to which the draws were checked against the galaxies
_ROUNDS = 5  # of moving the draws along all the directions
_FARTHEST = 4.0  # sigmas, at which a draw is cut so that its density stays positive


class Tng50Draws(HaloEnsemble):
    """Draws from the shipped components. Its models take those, and do not learn from the draws."""

    def _components(self) -> Components:
        return _shipped_components()


def tng50(members: int = 128, seed: int = 0) -> HaloEnsemble:
    """Give an ensemble of halos like the Milky Ways of the simulation TNG50, with their densities.

    Its `model` has up to 24 principal components of the 98 galaxies of Folsom et al.
    (arXiv:2505.07924). Its members are not those galaxies, but seeded draws with their scatter. All
    are speeds in the Earth's frame on 9 March, with no direction and no cold streams. Their tail
    above about 650 km/s is not to be trusted; `read_ensemble` reads the galaxies' own tables.

    Args:
        members: how many to draw.
        seed: the seed of the draws.

    Returns:
        The `HaloEnsemble`, with densities in GeV/cm^3.

    >>> print(f"{tng50().model(components=8).missed:.1%}")
    1.2%
    """
    count, seed = whole_number(members, "members"), checked_seed(seed)
    learned = _shipped_components()
    assert learned.density is not None
    normal = np.random.default_rng(seed).standard_normal((count, len(learned.curves) + 1))
    z = _like_galaxies(normal[:, :-1])
    densities = _densities(learned.density, z, normal[:, -1])
    f1 = (learned.mean + z @ learned.curves) ** 2
    tables = {f"draw {row + 1}": TabulatedHalo(learned.speeds, f1[row]) for row in range(count)}
    note = (
        f"the members of {NAME} are random draws (seed {seed}) that resemble {learned.members} "
        f"simulated galaxies, and are rough above {_TRUSTED_SPEED} km/s"
    )
    ensemble = HaloEnsemble(tables, densities=densities, name=NAME)
    return unchecked_copy(object.__new__(Tng50Draws), vars(ensemble) | {"note": note})


def _like_galaxies(
    z: Float[np.ndarray, "count components"],
) -> Float[np.ndarray, "count components"]:
    """Move standard normal coefficients until they have the galaxies' quantiles in each direction.

    A step moves the draws along one direction, and keeps their order there. The directions are not
    perpendicular, so one step disturbs the others, and all are repeated.
    """
    stored = _stored()
    known_scores = np.array(stored["normal_scores"])
    scores = special.ndtri((np.arange(len(z)) + 0.5) / len(z))  # of the sorted draws
    for _ in range(_ROUNDS):
        for direction, quantiles in zip(stored["directions"], stored["quantiles"], strict=True):
            # Beyond the last quantile, a draw keeps the shift from a Gaussian that it has there.
            wanted = scores + np.interp(scores, known_scores, quantiles - known_scores)
            along = z @ direction
            ranks = np.argsort(np.argsort(along))
            z = z + np.outer(wanted[ranks] - along, direction)
    return z


def _densities(
    prior: DensityPrior,
    z: Float[np.ndarray, "count components"],
    normal: Float[np.ndarray, "count"],
) -> Float[np.ndarray, "count"]:
    """Draw densities in GeV/cm^3 for shapes `z`, given a `normal` number for each.

    With r for the density's correlations with the coefficients:

        density = mean + sigma (r . z + sqrt(1 - |r|^2) normal)
    """
    r = prior.correlations
    sigmas = z @ r + np.sqrt(1 - r @ r) * normal
    return prior.mean + prior.sigma * np.clip(sigmas, -_FARTHEST, _FARTHEST)


@functools.cache
def _stored() -> dict[str, Any]:
    """Read the file that comes with jaxdm."""
    return json.loads(COMPONENTS_FILE.read_text())


def _shipped_components() -> Components:
    """Give the mean, the components and the densities' prior from that file."""
    stored = _stored()
    density = stored["density"]
    return Components(
        members=stored["members"],
        v_max=stored["v_max"],
        mean=np.array(stored["mean"]),
        curves=np.array(stored["curves"]),
        variance=stored["variance"],
        missed_if_left_out=np.array(stored["missed_if_left_out"]),
        density=DensityPrior(density["mean"], density["sigma"], np.array(density["correlations"])),
        note=f"the model {NAME} is rough above {_TRUSTED_SPEED} km/s",
    )
