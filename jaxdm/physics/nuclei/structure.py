"""Tables of nuclear structure, and what stands in for an isotope that has none.

There are three tables, in `tables/`. With q for the momentum transfer, b for the nucleus's
oscillator length and J for its spin, they hold:

    responses        W(y) = exp(-2 y) x a polynomial in y,    y = (q b / 2)^2
    spin_structure   S(u) = exp(-u) x a polynomial in u,      u = (q b)^2 / 2
    spins            J, and the mean spins <S_p> and <S_n> of the protons and the neutrons

The responses W are those of Anand, Fitzpatrick and Haxton (arXiv:1308.6288), and the structure
functions S those of Klos et al. (arXiv:1304.7684). Where an isotope is missing, the function's
value at q = 0 times the spin-independent form factor stands in. So every array of coefficients
here has one entry after those of its polynomial, which multiplies that form factor.

A "weight" is the nuclear factor in the rate, which is A^2 F^2 for spin-independent scattering. The
argument `form_factor` is that F^2, at the same recoil energies as the result.

Along an axis of nucleons, 0 is the proton and 1 the neutron.
"""

import csv
import functools
import math
import pathlib
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.types import AnyArray
from jaxdm.physics.constants import HBAR_C
from jaxdm.physics.nuclei.targets import Nucleus

Row: TypeAlias = dict[str, str]
"""One line of a table, by the names of its columns."""

_RESPONSE_POWERS, _SPIN_POWERS = 11, 15  # the most coefficients that a polynomial has
_LAST_U = 10.0  # the highest u to which Klos et al. fitted the structure functions
_MOST_Y, _MOST_U = 100.0, 50.0  # at which y and u are capped. The functions have vanished by then.
_TO_ISOSPIN = np.array([[1, 1], [1, -1]])  # from protons and neutrons: c0 = cp + cn, c1 = cp - cn


@functools.cache
def _table(name: str) -> dict[tuple[int, float], list[Row]]:
    """Read a table, and group its rows by the isotope's Z and A."""
    path = pathlib.Path(__file__).parent / "tables" / f"{name}.csv"
    _credit, *lines = path.read_text().splitlines()
    rows: dict[tuple[int, float], list[Row]] = {}
    for row in csv.DictReader(lines):
        rows.setdefault((int(row["Z"]), float(row["A"])), []).append(row)
    return rows


def rows_of(name: str, nucleus: Nucleus) -> list[Row]:
    """The nucleus's rows, if any, in the table "responses", "spin_structure" or "spins"."""
    return _table(name).get((nucleus.charge, nucleus.mass_number), [])


def has_spin(nucleus: Nucleus) -> bool:
    """Whether the nucleus has an odd number of protons or of neutrons."""
    return bool(nucleus.charge % 2 or nucleus.mass_number % 2)


def _spin_strengths(nucleus: Nucleus) -> Float[np.ndarray, "2 2"]:
    """The spin-dependent analogue of A^2, for each pair of nucleons, or zeros for unknown spins.

    It is the weight at q = 0. For the nucleons N and N' it is:

        4 (J + 1) <S_N> <S_N'> / (3 J)
    """
    rows = rows_of("spins", nucleus)
    if not rows:
        return np.zeros((2, 2))
    spin = float(rows[0]["J"])
    nucleon_spins = np.array([rows[0]["Sp"], rows[0]["Sn"]], float)
    return 4 * (spin + 1) / (3 * spin) * np.outer(nucleon_spins, nucleon_spins)


def _evaluate(
    coefficients: Float[AnyArray, "functions nuclei powers"],
    x: Float[Array, "nuclei energies"],
    damping: Float[Array, "nuclei energies"],
    form_factor: Float[Array, "nuclei energies"],
) -> Float[Array, "functions nuclei energies"]:
    """Evaluate several functions for each nucleus from their coefficients c_0 to c_last.

    `x` is y or u, and `damping` is the exponential that goes with it. Each function is:

        damping (c_0 + c_1 x + c_2 x^2 + ...) + c_last form_factor
    """
    damped_powers = [damping]
    for _ in range(coefficients.shape[-1] - 2):
        damped_powers.append(damped_powers[-1] * x)
    basis = jnp.stack([*damped_powers, form_factor], axis=1)
    return jnp.einsum("fnp,npe->fne", coefficients.astype(basis.dtype), basis, precision="highest")


@functools.cache
def response_coefficients(nucleus: Nucleus, response: str) -> Float[np.ndarray, "2 2 powers"]:
    """The coefficients of 4 pi W / (2 J + 1) in y, for each pair of nucleons.

    `response` is a name in the table, such as "M" or "SigmaPP". For a nucleus that is not in it,
    M counts the nucleons, SigmaP and SigmaPP follow from any known spins, and the others are zero.
    """
    coefficients = np.zeros((2, 2, _RESPONSE_POWERS + 1))
    rows = rows_of("responses", nucleus)
    if not rows:
        nucleons = np.array([nucleus.charge, nucleus.mass_number - nucleus.charge])
        spins = _spin_strengths(nucleus)
        at_zero = {"M": np.outer(nucleons, nucleons), "SigmaPP": spins, "SigmaP": 2 * spins}
        coefficients[..., -1] = at_zero.get(response, 0.0)
        return coefficients
    for row in rows:
        if row["response"] == response:
            index = int(row["tau"]), int(row["tau_prime"]), int(row["power"])
            spin_states = 2 * float(row["J"]) + 1
            coefficients[index] = float(row["coefficient"]) * 4 * math.pi / spin_states
    # The table is for pairs of isospins tau and tau'. Turn both of those axes into nucleons.
    return np.einsum("ta,tup,ub->abp", _TO_ISOSPIN, coefficients, _TO_ISOSPIN)


def _y_per_kev(nucleus: Nucleus) -> float:
    """The responses' argument y at a recoil energy of 1 keV. It is zero for a single nucleon.

    For a nuclear mass M and a recoil energy Q:

        y = (q b / 2)^2,    q^2 = 2 M Q,    b^2 = 41.467 / (45 A^(-1/3) - 25 A^(-2/3)) fm^2
    """
    cube_root = nucleus.mass_number ** (1 / 3)
    if cube_root == 1:
        return 0.0
    b_squared = 41.467 / (45 / cube_root - 25 / cube_root**2)
    return 2e-6 * nucleus.mass * b_squared / (2 * HBAR_C) ** 2


def responses(
    coefficients: Float[AnyArray, "functions nuclei powers"],
    nuclei: Sequence[Nucleus],
    energy: Float[Array, "nuclei energies"],
    form_factor: Float[Array, "nuclei energies"],
) -> Float[Array, "functions nuclei energies"]:
    """Evaluate responses, or sums of them, from `response_coefficients` at energies in keV."""
    y_per_kev = np.array([_y_per_kev(nucleus) for nucleus in nuclei])
    y = jnp.minimum(y_per_kev[:, None] * energy, _MOST_Y)
    return _evaluate(coefficients, y, jnp.exp(-2 * y), form_factor)


class SpinFit(NamedTuple):
    """The spin-dependent weight 4 pi S_N / (3 (2 J + 1)) of one nucleus, for one nucleon N.

    Attributes:
        coefficients: those of its polynomial in u, and then that of the form factor.
        u_per_kev: u at a recoil energy of 1 keV.
        last_u: where the fit ends, or turns negative.
    """

    coefficients: Float[np.ndarray, "powers"]
    u_per_kev: float
    last_u: float

    @property
    def uses_form_factor(self) -> bool:
        """Whether the spin-independent form factor stands in for a structure function."""
        return bool(self.coefficients[-1])


def _sum_of_structure_functions(rows: list[Row], nucleon: int) -> Float[np.ndarray, "powers"]:
    """A `SpinFit`'s coefficients from the table's `rows`, which include two-body currents.

    For the proton and the neutron:

        S_p = S00 + S11 + S01,    S_n = S00 + S11 - S01
    """
    coefficients = np.zeros(_SPIN_POWERS + 1)
    for row in rows:
        sign = -1 if nucleon == 1 and row["function"] == "S01_mean" else 1
        normalization = 4 * math.pi / (3 * (2 * float(row["J"]) + 1))
        coefficients[int(row["power"])] += sign * normalization * float(row["coefficient"])
    return coefficients


def _with_one_body_currents(nucleus: Nucleus, nucleon: int) -> Float[np.ndarray, "powers"]:
    """A `SpinFit`'s coefficients without two-body currents.

    Those currents do not change S00, so it gives the shape, and the nucleons' spins give the size:

        S_N(u) = S_N(0) S00(u) / S00(0)
    """
    isoscalar = [row for row in rows_of("spin_structure", nucleus) if row["function"] == "S00"]
    shape = _sum_of_structure_functions(isoscalar, nucleon)
    return _spin_strengths(nucleus)[nucleon, nucleon] * shape / shape[0]


def _spin_fit_from_responses(nucleus: Nucleus, nucleon: int) -> SpinFit:
    """The `SpinFit` from the spin responses, or what stands in for them, with one-body currents.

    It follows from:

        S_N = W_SigmaP + W_SigmaPP,    u = 2 y

    The responses' coefficients hold 4 pi / (2 J + 1) already, so the weight lacks only the 1 / 3.
    """
    both = response_coefficients(nucleus, "SigmaP") + response_coefficients(nucleus, "SigmaPP")
    weight = both[nucleon, nucleon] / 3
    in_powers_of_y, of_form_factor = weight[:-1], weight[-1]
    coefficients = np.zeros(_SPIN_POWERS + 1)
    coefficients[:_RESPONSE_POWERS] = in_powers_of_y / 2.0 ** np.arange(_RESPONSE_POWERS)
    coefficients[-1] = of_form_factor
    return SpinFit(coefficients, u_per_kev=2 * _y_per_kev(nucleus), last_u=math.inf)


@functools.cache
def spin_fit(nucleus: Nucleus, nucleon: int, is_one_body: bool = False) -> SpinFit:
    """The spin-dependent weight for protons (0) or neutrons (1), from the best table that has it.

    The order is "spin_structure", "responses", and then "spins". Only "spin_structure" has two-body
    currents, which `is_one_body` leaves out.
    """
    rows = rows_of("spin_structure", nucleus)
    if not rows:
        return _spin_fit_from_responses(nucleus, nucleon)
    if is_one_body:
        coefficients = _with_one_body_currents(nucleus, nucleon)
    else:
        coefficients = _sum_of_structure_functions(rows, nucleon)
    u = np.linspace(0, _LAST_U, 1001)
    is_negative = np.polynomial.polynomial.polyval(u, coefficients) < 0
    u_per_kev = 1e-6 * nucleus.mass * (float(rows[0]["b_fm"]) / HBAR_C) ** 2
    return SpinFit(coefficients, u_per_kev, last_u=u[is_negative].min(initial=_LAST_U))


def spin_structure(
    fits: Sequence[SpinFit],
    energy: Float[Array, "nuclei energies"],
    form_factor: Float[Array, "nuclei energies"],
) -> Float[Array, "nuclei energies"]:
    """Evaluate each nucleus's `SpinFit` at energies in keV. It is zero beyond the fit's end."""
    coefficients = np.array([fit.coefficients for fit in fits])
    u_per_kev = np.array([fit.u_per_kev for fit in fits])
    last_u = np.array([fit.last_u for fit in fits])
    u = jnp.minimum(u_per_kev[:, None] * energy, _MOST_U)
    weight = _evaluate(coefficients[None], u, jnp.exp(-u), form_factor)[0]  # a single function
    return jnp.where(u < last_u[:, None], jnp.maximum(weight, 0.0), 0.0)
