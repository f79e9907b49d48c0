"""Compute the file behind `jaxdm.tng50`: `python scripts/tng50_components.py TABLE DENSITIES`.

TABLE has the speeds, and a column of f1 for each of the 98 galaxies of Folsom et al. DENSITIES has
a row for each, with its name and its local density. docs/how-to/ensembles.md says where they are.
"""

import json
import sys

import jax
import numpy as np
from scipy import special

import jaxdm
from jaxdm.ensembles.tng50 import COMPONENTS_FILE

COMPONENTS = 24  # with which no galaxy's eta is off by more than a few percent at 650 km/s
# The galaxies' quantiles are kept along the directions in which eta changes at these speeds in
# km/s, and at these sigmas of a normal distribution.
MATCHED_SPEEDS = np.arange(100.0, 800.0, 100.0)
NORMAL_SCORES = np.linspace(-2, 2, 9)
CREDIT = (
    "Computed from the scaled TNG50 halos of Folsom et al., arXiv:2505.07924, in the repository "
    "folsomde/DM_velocity_distributions at commit 4929d4e9c6a5, licensed under CC BY 4.0. These "
    "are the mean and the principal components of sqrt(f1), and not the distributions themselves."
)
UNITS = (
    "The curves are in (s/km)^(1/2), at even speeds from 0 to v_max in km/s, in the Earth's frame "
    "on 9 March. The density is in GeV/cm^3."
)


def rounded(values: np.ndarray) -> list[float]:
    """Keep four digits of each number, and drop what only the linear algebra's rounding left."""
    return [float(f"{value:.4g}") for value in np.round(values, 12) + 0.0]


def directions_and_quantiles(galaxies: jaxdm.HaloEnsemble) -> tuple[np.ndarray, np.ndarray]:
    """Give a unit vector in the coefficients for each speed, and the galaxies' quantiles on it."""
    model = galaxies.model(COMPONENTS)
    slopes = jax.jacfwd(lambda z: model(z).eta(MATCHED_SPEEDS))(np.zeros(COMPONENTS))
    directions = np.array(slopes, float) / np.linalg.norm(slopes, axis=1, keepdims=True)
    positions = np.array([model.nearest(halo) for halo in galaxies]) @ directions.T
    return directions, np.quantile(positions, special.ndtr(NORMAL_SCORES), axis=0).T


def main(table: str, densities: str) -> None:
    galaxies = jaxdm.read_ensemble(table, densities=densities)
    learned = galaxies.model(COMPONENTS, density=True).learned
    mean, sigma, correlations = learned.density
    directions, quantiles = directions_and_quantiles(galaxies)
    fields = {
        "credit": CREDIT,
        "units": UNITS,
        "members": learned.members,
        "v_max": round(learned.v_max, 4),
        "variance": round(learned.variance, 8),
        "missed_if_left_out": rounded(learned.missed_if_left_out),
        "density": {
            "mean": round(mean, 4),
            "sigma": round(sigma, 4),
            "correlations": rounded(correlations),
        },
        "normal_scores": rounded(NORMAL_SCORES),
        "quantiles": [rounded(of_direction) for of_direction in quantiles],
        "directions": [rounded(direction) for direction in directions],
        "mean": rounded(learned.mean),
        "curves": [rounded(curve) for curve in learned.curves],
    }
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in fields.items()]
    COMPONENTS_FILE.write_text("{\n" + ",\n".join(lines).replace("], [", "],\n[") + "\n}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
