"""Tables of nuclear structure, and what stands in for an isotope that has none.

Each function of the momentum is a polynomial times an exponential. A stand-in is a constant times
the spin-independent form factor, which takes the place of one more power.
"""

import csv
import functools
import math
import pathlib
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.physics.constants import HBAR_C
from jaxdm.physics.nuclei.targets import Nucleus

_RESPONSE_POWERS, _SPIN_POWERS = 11, 15
_LAST_U = 10.0  # to which the spin structure was fitted
_TO_ISOSPIN = np.array([[1, 1], [1, -1]])  # from protons and neutrons: c0 = cp + cn, c1 = cp - cn


@functools.cache
def _table(name: str) -> dict[tuple[int, float], list[dict[str, str]]]:
    lines = (pathlib.Path(__file__).parent / "tables" / f"{name}.csv").read_text().splitlines()
    rows: dict[tuple[int, float], list[dict[str, str]]] = {}
    for row in csv.DictReader(lines[1:]):
        rows.setdefault((int(row["Z"]), float(row["A"])), []).append(row)
    return rows


def rows_of(name: str, nucleus: Nucleus) -> list[dict[str, str]]:
    """The nucleus's rows in the table "responses", "spin_structure" or "spins"."""
    return _table(name).get((nucleus.charge, nucleus.mass_number), [])


def has_spin(nucleus: Nucleus) -> bool:
    return bool(nucleus.charge % 2 or nucleus.mass_number % 2)


def _spin_strengths(nucleus: Nucleus) -> np.ndarray:
    """4 (J + 1) <S_N> <S_N'> / (3 J) for protons and neutrons; zeros if the spins are unknown."""
    for row in rows_of("spins", nucleus):
        spin, parts = float(row["J"]), np.array([row["Sp"], row["Sn"]], float)
        return 4 * (spin + 1) / (3 * spin) * np.outer(parts, parts)
    return np.zeros((2, 2))


@functools.cache
def response_coefficients(nucleus: Nucleus, response: str) -> np.ndarray:
    """Those of 4 pi W / (2 J + 1), for each pair of nucleons and power of y."""
    found, rows = np.zeros((2, 2, _RESPONSE_POWERS + 1)), rows_of("responses", nucleus)
    for row in (row for row in rows if row["response"] == response):
        place = int(row["tau"]), int(row["tau_prime"]), int(row["power"])
        found[place] = float(row["coefficient"]) * 4 * math.pi / (2 * float(row["J"]) + 1)
    if rows:
        return np.einsum("ta,tup,ub->abp", _TO_ISOSPIN, found, _TO_ISOSPIN)
    nucleons = np.array([nucleus.charge, nucleus.mass_number - nucleus.charge])
    spins = _spin_strengths(nucleus)
    stand_ins = {"M": np.outer(nucleons, nucleons), "SigmaPP": spins, "SigmaP": 2 * spins}
    found[..., -1] = stand_ins.get(response, 0.0)
    return found


def _y_per_kev(nucleus: Nucleus) -> float:
    size = nucleus.mass_number ** (1 / 3)
    length2 = 0.0 if size == 1 else 41.467 / (45 / size - 25 / size**2)  # fm^2
    return 2e-6 * nucleus.mass * length2 / (2 * HBAR_C) ** 2


def _series(
    coefficients: np.ndarray | Array, x: Array, damping: Array, form_factor: Array
) -> Array:
    """Coefficients run over functions, nuclei and powers; the rest over nuclei and energies."""
    terms = [damping]
    for _ in range(coefficients.shape[-1] - 2):
        terms.append(terms[-1] * x)
    powers = jnp.stack([*terms, form_factor], axis=1)
    return jnp.einsum(
        "fnp,npe->fne", coefficients.astype(powers.dtype), powers, precision="highest"
    )


def responses(
    coefficients: np.ndarray | Array, nuclei: Sequence[Nucleus], energy: Array, form: Array
) -> Array:
    """The functions that have these sums of `response_coefficients`, for each nucleus."""
    y = jnp.minimum(np.array([*map(_y_per_kev, nuclei)])[:, None] * energy, 100.0)
    return _series(coefficients, y, jnp.exp(-2 * y), form)


class SpinFit(NamedTuple):
    """The `coefficients` of 4 pi S_N / (3 (2 J + 1)) in u, u per keV, and where the fit ends."""

    coefficients: np.ndarray
    per_kev: float
    last: float


def _with_two_body_currents(rows: list[dict[str, str]], nucleon: int) -> np.ndarray:
    """The coefficients for S_N = S00 + S11 +- S01."""
    coefficients = np.zeros(_SPIN_POWERS + 1)
    for row in rows:
        sign = -1 if nucleon and row["function"] == "S01_mean" else 1
        size = 4 * math.pi / (3 * (2 * float(row["J"]) + 1))
        coefficients[int(row["power"])] += sign * size * float(row["coefficient"])
    return coefficients


def _with_one_body_currents(nucleus: Nucleus, nucleon: int) -> np.ndarray:
    """Those for S_N = S_N(0) S00(u) / S00(0), since two-body currents do not change S00."""
    isoscalar = [row for row in rows_of("spin_structure", nucleus) if row["function"] == "S00"]
    shape = _with_two_body_currents(isoscalar, nucleon)
    return _spin_strengths(nucleus)[nucleon, nucleon] * shape / shape[0]


@functools.cache
def spin_fit(nucleus: Nucleus, nucleon: int, is_one_body: bool = False) -> SpinFit:
    """For protons (0) or neutrons (1): from the best table that has the nucleus.

    Only the first of the tables has two-body currents.
    """
    found, rows = np.zeros(_SPIN_POWERS + 1), rows_of("spin_structure", nucleus)
    if rows:
        if is_one_body:
            found = _with_one_body_currents(nucleus, nucleon)
        else:
            found = _with_two_body_currents(rows, nucleon)
        u = np.linspace(0, _LAST_U, 1001)
        last = u[np.polynomial.polynomial.polyval(u, found) < 0].min(initial=_LAST_U)
        return SpinFit(found, 1e-6 * nucleus.mass * (float(rows[0]["b_fm"]) / HBAR_C) ** 2, last)
    both = sum(response_coefficients(nucleus, name) for name in ("SigmaP", "SigmaPP"))
    *powers, found[-1] = np.asarray(both)[nucleon, nucleon] / 3
    found[: len(powers)] = powers / 2.0 ** np.arange(len(powers))  # u is 2 y
    return SpinFit(found, 2 * _y_per_kev(nucleus), math.inf)


def spin_structure(fits: Sequence[SpinFit], energy: Array, form: Array) -> Array:
    """4 pi S_N / (3 (2 J + 1)) for each nucleus. It is zero beyond the end of its fit."""
    coefficients, per_kev, last = map(np.array, zip(*fits, strict=True))
    u = jnp.minimum(per_kev[:, None] * energy, 50.0)
    found = _series(coefficients[None], u, jnp.exp(-u), form)[0]
    return jnp.where(u < last[:, None], jnp.maximum(found, 0.0), 0.0)
