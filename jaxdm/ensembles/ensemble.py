"""`HaloEnsemble`: many halos as one pytree, with their bands and the model that they teach.

f1 is a halo's speed distribution, and eta(v) its mean inverse speed among the WIMPs faster than v.
The halos of an ensemble are its "members".
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import vectorized
from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import AnyArray, Numbers
from jaxdm.ensembles.components import Components, learn_components
from jaxdm.ensembles.members import picked, stacked
from jaxdm.ensembles.model import EnsembleModel, make_model
from jaxdm.ensembles.quantiles import central_ranges
from jaxdm.errors import InputError, warn
from jaxdm.inference.parameters.models import shares_density
from jaxdm.inference.summaries.bands import SPEEDS, Band
from jaxdm.physics.halos.checks import MOST_ROUGHNESS, check_for_rates
from jaxdm.physics.halos.halo import Halo, normalized_f1, normalized_tails
from jaxdm.physics.halos.learned import LearnedHalo
from jaxdm.quantities.checks import instance_of, non_negative, one_of, positive
from jaxdm.results.display import Printable, Table, counted
from jaxdm.results.inputs import with_inputs_of

_MEMBERS_AT_ONCE = 64  # that are vectorized, unless each needs an integral over directions
_PRINTED_SPEEDS = np.arange(100.0, 900.0, 100.0)

# A model's curves end where no member has more than this share of its WIMPs left, and have the
# first of these numbers of intervals that resolves every member.
_NEGLIGIBLE_TAIL = 1e-9
_TRIAL_INTERVALS = 256  # among which that end is found
_INTERVALS = (128, 256, 512, 1024, 2048)


class HaloEnsemble(Printable, eqx.Module):
    """Many halos that are all candidates for the real one, such as simulated Milky Ways.

    An ensemble gives bands of f1 and eta, and a halo `model` with a prior. As the `halo` of a
    `Study` it gives each experiment a member as its truth, and as that of `limit` it gives the
    quantiles of the members' limits.

    Index it by a number or a name for one halo, and by a slice, a list or a mask for a smaller
    ensemble. Halos of one kind are kept as they are. A mix of kinds is kept as tables of f1, which
    cannot follow the date.

    Args:
        halos: the members, or a mapping from their names to them. Another ensemble keeps its
            weights and its densities, unless you give new ones.
        weights: each member's probability, up to a common factor. By default they are equal.
        densities: each member's local density in GeV/cm^3. Studies and limits then use these,
            unless they are given a `density`.
        name: what tables and figures call the ensemble.

    Attributes:
        halos: all members as one halo, whose arrays have a first axis for them. Map a function of a
            halo over it with `jax.vmap`.
        weights: the probabilities, which sum to 1.
        densities: the densities in GeV/cm^3, or None.
        names: each member's name.
        name: the ensemble's name.
        note: what a reader should know of the members, such as that they are random draws.

    >>> import jaxdm
    >>> ensemble = HaloEnsemble(jaxdm.StandardHalo(v0) for v0 in (200, 220, 240, 260))
    >>> ensemble.eta([300, 500]).shape
    (4, 2)
    """

    halos: Halo
    weights: Float[AnyArray, "members"]
    densities: Float[AnyArray, "members"] | None
    names: tuple[str, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    note: str = eqx.field(static=True)

    def __init__(
        self,
        halos: Iterable[Halo] | Mapping[str, Halo],
        weights: Numbers | None = None,
        densities: Numbers | None = None,
        *,
        name: str = "ensemble",
    ):
        by_name = _by_name(halos)
        for halo in by_name.values():
            check_for_rates(instance_of(halo, Halo, "each member of an ensemble"))
        self.names, self.name = tuple(by_name), str(name)
        self.note = ""
        if isinstance(halos, HaloEnsemble):
            self.note = halos.note
            weights = halos.weights if weights is None else weights
            densities = halos.densities if densities is None else densities
        weights = np.ones(len(by_name)) if weights is None else weights
        self.weights = _normalized(self._one_each(non_negative(weights, "a weight"), "weights"))
        self.densities = None
        if densities is not None:
            self.densities = self._one_each(positive(densities, "a density"), "densities")
        self.halos = stacked(list(by_name.values()), self.names)

    def _one_each(self, values: AnyArray, what: str) -> Float[AnyArray, "members"]:
        """Give the values back if there is one for each member. `what` names them in the error."""
        if np.shape(values) != (len(self),):
            members = counted(len(self), "halo")
            raise InputError(f"an ensemble of {members} needs a list of as many {what}")
        return values

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Halo]:
        return (picked(self.halos, index) for index in range(len(self)))

    @overload
    def __getitem__(self, index: int | str) -> Halo: ...

    @overload
    def __getitem__(self, index: slice | list[int] | np.ndarray) -> "HaloEnsemble": ...

    def __getitem__(self, index: int | str | slice | list[int] | np.ndarray) -> object:
        """Give one member, or the ensemble of several with their weights and densities."""
        if isinstance(index, str):
            index = self.names.index(one_of(index, self.names, "member"))
        if is_traced(index):
            return self._member(jnp.asarray(index))
        indices = np.arange(len(self))[index]
        if np.ndim(indices) == 0:
            return picked(self.halos, int(indices))
        if not 0 < len(set(indices.tolist())) == len(indices):
            raise InputError("choose at least one member, and each only once: weights can count it")
        part = object.__new__(HaloEnsemble)  # even of a subclass, which knows more of its whole
        fields = {
            "halos": picked(self.halos, indices),
            "weights": _normalized(self.weights[indices]),
            "densities": None if self.densities is None else self.densities[indices],
            "names": tuple(self.names[member] for member in indices),
        }
        return with_inputs_of(self, unchecked_copy(part, vars(self) | fields))

    def _member(self, index: Int[Array, ""]) -> Halo:
        """Give the member with this index, which may be traced."""
        return picked(self.halos, index)

    def _for_programs(self, with_densities: bool) -> "HaloEnsemble":
        """Give a copy without any names, since each new name would compile a program again."""
        fields = {"names": ("",) * len(self), "name": "", "note": ""}
        fields_of_copy = vars(self) | fields | ({} if with_densities else {"densities": None})
        return unchecked_copy(object.__new__(HaloEnsemble), fields_of_copy)

    def f1(self, v: Numbers) -> Array:
        """Give every member's speed distribution. This can be traced.

        Args:
            v: a speed or an array of speeds in km/s.

        Returns:
            f1 in s/km, with a first axis for the members and then the shape of `v`.
        """
        return self._of_members(normalized_f1, v)

    def eta(self, v: Numbers) -> Array:
        """Give every member's mean inverse speed, as `Halo.eta` does. This can be traced.

        Args:
            v: a speed or an array of speeds in km/s.

        Returns:
            Eta in s/km, with a first axis for the members and then the shape of `v`.
        """
        return self._of_members(_eta, v)

    def f1_band(self, v: Numbers | None = None) -> Band:
        """Give the weighted quantiles of the members' f1 at each speed.

        Args:
            v: the speeds in km/s; by default every 5 km/s up to 1000.

        Returns:
            A `Band` in s/km, whose `best` is the members' mean.
        """
        return self._band(self.f1, v)

    def eta_band(self, v: Numbers | None = None) -> Band:
        """Give the weighted quantiles of the members' eta at each speed, without their densities.

        Args:
            v: the speeds in km/s; by default every 5 km/s up to 1000.

        Returns:
            A `Band` in s/km, whose `best` is the members' mean.
        """
        return self._band(self.eta, v)

    def model(self, components: int | None = None, *, density: bool = False) -> EnsembleModel:
        """Learn a smooth halo model from the members, which brings their scatter as its prior.

        Args:
            components: the number of principal components, each of which is a free parameter. By
                default there are 8, or up to 32 if that is needed to hold 98% of the variance.
            density: whether the local density is a parameter too, with the members' spread in
                GeV/cm^3 and its correlation with their shapes.

        Returns:
            An `EnsembleModel`, whose halos have no direction and so no dates.
        """
        if not isinstance(density, bool | np.bool_):
            raise InputError("density is True or False here: give a value among a fit's priors")
        self._require_values("a model")
        model = make_model(self.name, self._components(), components, bool(density))
        return with_inputs_of(self, model)

    def _has_table(self) -> bool:
        """Say whether it prints as `table`. While it is traced, it uses `repr`."""
        return not is_traced(self)

    def table(self) -> Table:
        """Make the printed table, with the members' median and ranges of eta at a few speeds."""
        band = self.eta_band(_PRINTED_SPEEDS)
        rows = np.transpose([band.v, band.median, band.lo1, band.hi1, band.lo2, band.hi2]).tolist()
        header = ("v [km/s]", "median", "68% from", "68% to", "95% from", "95% to")
        notes = [self.note] if self.note else []
        if self.densities is not None:
            ranges = central_ranges(np.asarray(self.densities)[:, None], np.asarray(self.weights))
            (median,), (low,), (high,) = ranges["median"], ranges["lo1"], ranges["hi1"]
            notes.append(f"density: {median:.3g} GeV/cm^3 (68%: {low:.3g} to {high:.3g})")
        title = f"Eta in s/km of the {counted(len(self), 'halo')} of {self.name}"
        return Table(title, header, rows, notes)

    def _require_values(self, wanted: str) -> None:
        """Refuse to give plain data, which the error calls `wanted`, while JAX traces this."""
        if is_traced(self):
            raise InputError(f"an ensemble gives {wanted} only outside jit, vmap and grad")

    def _of_members(self, function: Callable[[Halo, Array], Array], v: Numbers) -> Array:
        """Check a user's speeds, and give `function(halo, v)` for every member."""
        return _mapped_over_members(function, self.halos, len(self), non_negative(v, "a speed"))

    def _band(self, curves_at: Callable[[Numbers], Array], v: Numbers | None) -> Band:
        """Make the band of the members' curves, which `curves_at` gives for the speeds."""
        self._require_values("a band")
        speeds = SPEEDS if v is None else np.ravel(non_negative(v, "a speed"))
        curves, weights = np.asarray(curves_at(speeds), float), np.asarray(self.weights, float)
        return Band(v=speeds, best=weights @ curves, **central_ranges(curves, weights))

    @property
    def _highest_speed(self) -> float:
        """The speed in km/s above which no member has WIMPs."""
        return float(self._of_members(_reach, 0.0).max())

    def _components(self) -> Components:
        """Tabulate the members that have a weight, and find their principal components."""
        members = self[np.asarray(self.weights) > 0]
        trial_speeds = np.linspace(0, members._highest_speed, 1 + _TRIAL_INTERVALS)
        tails = np.asarray(members._of_members(_fraction_above, trial_speeds)).max(axis=0)
        # One step beyond the last speed that has WIMPs, every f1 is as good as zero.
        v_max = float(trial_speeds[tails > _NEGLIGIBLE_TAIL][-1] + trial_speeds[1])
        for intervals in _INTERVALS:
            speeds = np.linspace(0, v_max, 1 + intervals)
            f1 = np.array(members.f1(speeds), float)
            f1[:, -1] = 0
            roughness = float(_roughness(f1, members.eta(speeds), speeds))
            if roughness <= MOST_ROUGHNESS:
                break
        else:
            warn(
                f"a member of {self.name} has a feature that is too narrow for a model, whose eta "
                f"is off by {roughness:.1%} there"
            )
        densities = None if members.densities is None else np.asarray(members.densities, float)
        return learn_components(v_max, f1, np.asarray(members.weights, float), densities)


def brings_density(halo: object) -> bool:
    """Tell whether a user's `halo` is an ensemble with densities, or a model that has one."""
    if isinstance(halo, HaloEnsemble):
        return halo.densities is not None
    return callable(halo) and shares_density(halo)


def _by_name(halos: Iterable[Halo] | Mapping[str, Halo]) -> dict[str, Halo]:
    """Give the members by their names. Those of a list are called "halo 1", "halo 2" and so on."""
    if isinstance(halos, HaloEnsemble):
        return dict(zip(halos.names, halos, strict=True))
    if isinstance(halos, Mapping):
        by_name = {str(name): halo for name, halo in halos.items()}
        if len(by_name) < len(halos):
            raise InputError("two members of the ensemble have the same name")
    elif isinstance(halos, Iterable) and not isinstance(halos, str):
        by_name = {f"halo {number}": halo for number, halo in enumerate(halos, 1)}
    else:
        raise InputError("an ensemble takes a list of halos; read_ensemble reads one from files")
    if not by_name:
        raise InputError("an ensemble needs at least one halo")
    return by_name


def _normalized(weights: Float[AnyArray, "members"]) -> Float[AnyArray, "members"]:
    """Scale the weights to a sum of 1."""
    return weights / positive(weights.sum(), "the sum of the members' weights")


@compiled
def _mapped_over_members(
    function: Callable[[Halo, Array], Array], halos: Halo, count: int, v: Array
) -> Array:
    """Give `function(halo, v)` for each of `count` stacked halos, along a new first axis."""
    at_once = 1 if halos._has_boost else _MEMBERS_AT_ONCE
    return vectorized(lambda index: function(picked(halos, index), v), jnp.arange(count), at_once)


def _eta(halo: Halo, v: Array) -> Array:
    """`Halo.eta` without the checks."""
    return normalized_tails(halo, v).eta


def _fraction_above(halo: Halo, v: Array) -> Array:
    """`Halo.fraction_above` without the checks."""
    return normalized_tails(halo, v).weight


def _reach(halo: Halo, _v: Array) -> Array:
    """The halo's highest speed in km/s, in the form that `_mapped_over_members` takes."""
    return jnp.asarray(halo._effective_v_max)


@compiled
def _roughness(
    f1: Float[Array, "members nodes"],
    eta: Float[Array, "members nodes"],
    speeds: Float[Array, "nodes"],
) -> Float[Array, ""]:
    """Give the most by which a learned halo with a member's `f1` misses its `eta`, over the peak.

    The lowest sixteenth of the speeds is left out, since eta diverges at rest unless f1 is zero.
    """
    first = len(speeds) // 16

    def of_member(f1: Array, eta: Array) -> Array:
        """Compare the two for one member."""
        halo = LearnedHalo(jnp.zeros(0), jnp.sqrt(f1), jnp.zeros((0, len(f1))), speeds[-1])
        return jnp.abs(_eta(halo, speeds) - eta)[first:].max() / eta[1]

    return jax.vmap(of_member)(f1, eta).max()
