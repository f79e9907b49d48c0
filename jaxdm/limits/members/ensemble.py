"""A limit over an ensemble of halos: every member's limit, and their weighted quantiles.

Where it can, it computes many members in one pass, as pairs of a member and a mass. Otherwise it
takes one member after another, with the same compiled programs.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdm.backend.user_code.formulas import is_ours
from jaxdm.ensembles.ensemble import HaloEnsemble
from jaxdm.ensembles.quantiles import central_ranges, quantile
from jaxdm.errors import InputError, gathered_warnings, warn, warn_once_for_all
from jaxdm.limits.diagnostics import listed_masses
from jaxdm.limits.hypothesis import LimitSetup
from jaxdm.limits.members.signals import Members
from jaxdm.limits.nuisances import shape_axes
from jaxdm.limits.one_halo import LimitRequest, limit_for_halo
from jaxdm.limits.results import Limit
from jaxdm.limits.statistics.statistic import Statistic
from jaxdm.physics.constants import LOCAL_DENSITY
from jaxdm.quantities.checks import positive

_MOST_PAIRS = 4096  # in one pass, which bounds the memory
# The fields of a `Limit` that have a number for each mass, and that number if no detector sees it.
_IF_UNSEEN = {
    "upper": np.inf,
    "upper_events": np.inf,
    "unconstrained": np.inf,
    "lower": 0.0,
    "p_value": 1.0,
    "error": 0.0,
}


def member_densities(
    ensemble: HaloEnsemble, given: float | Mapping[str, float] | None
) -> Float[np.ndarray, "members"]:
    """Give each member's density in GeV/cm^3: the `given` one, or else its own, or the usual."""
    densities: object = given
    if given is None:
        densities = LOCAL_DENSITY if ensemble.densities is None else ensemble.densities
    elif isinstance(given, Mapping):
        if set(given) != set(ensemble.names):
            raise InputError("give one density, or one for each member of the ensemble by its name")
        densities = [given[name] for name in ensemble.names]
    elif np.ndim(given):
        raise InputError("give one density, or make the ensemble with densities")
    return np.broadcast_to(positive(densities, "the density"), len(ensemble))


def limit_over_ensemble(
    request: LimitRequest,
    statistic: Statistic,
    setup: LimitSetup,
    ensemble: HaloEnsemble,
    densities: Float[np.ndarray, "members"],
) -> Limit:
    """Find every member's limit, and give their median with the quantiles.

    `setup` is that of the first member, and the `densities` are in GeV/cm^3. A warning that several
    members give is issued once.
    """
    in_one_pass = _can_share_tables(statistic, setup)
    compute = _in_passes if in_one_pass else _one_by_one
    parts, warnings_by_part = [], []
    with request.job.bar(len(ensemble), "halos") as bar:
        for find_part in compute(request, statistic, setup, ensemble, densities):
            with gathered_warnings() as messages:
                parts.append(find_part())
            warnings_by_part.append(messages)
            bar.update(len(parts[-1].mass) // len(request.masses))
    warn_once_for_all(warnings_by_part, "parts of the ensemble" if in_one_pass else "members")
    result = _summary(parts, request.masses, ensemble)
    _warn_of_missing_limits(result)
    return result


def _can_share_tables(statistic: Statistic, setup: LimitSetup) -> bool:
    """Say whether pairs of a member and a mass can be computed together, and gain by that.

    No fit may need the halo again, as it does for a nuisance parameter that changes a spectrum's
    shape. Toys take far longer than the tables. A halo that needs dates or an integral over
    directions would be computed again for each mass. A user's statistic expects a single halo.
    """
    fit_setup = setup.fit_setup
    is_costly_halo = (
        "days" in fit_setup.settings_in_use or fit_setup.space.central_halo()._has_boost
    )
    is_quick_statistic = is_ours(type(statistic)) and not getattr(statistic, "toys", 0)
    return is_quick_statistic and not (is_costly_halo or shape_axes(fit_setup.space).any())


def _in_passes(
    request: LimitRequest,
    statistic: Statistic,
    setup: LimitSetup,
    ensemble: HaloEnsemble,
    densities: Float[np.ndarray, "members"],
) -> Iterator[Callable[[], Limit]]:
    """Yield what computes each run of members. Its result lists the masses once for each member."""
    if "density" in (setup.hypothesis.priors or {}):  # which takes the place of any other
        densities = np.full(len(ensemble), setup.fit_setup.space.fixed["density"])
    mass_count = len(request.masses)
    members_in_pass = max(_MOST_PAIRS // mass_count, 1)
    for start in range(0, len(ensemble), members_in_pass):
        run = np.arange(len(ensemble), dtype=np.int32)[start : start + members_in_pass]
        indices = run.repeat(mass_count)
        members = Members(ensemble.halos, indices, densities[indices])
        of_pairs = request._replace(masses=np.tile(request.masses, len(run)), members=members)
        yield functools.partial(limit_for_halo, of_pairs, statistic, setup)


def _one_by_one(
    request: LimitRequest,
    statistic: Statistic,
    setup: LimitSetup,
    ensemble: HaloEnsemble,
    densities: Float[np.ndarray, "members"],
) -> Iterator[Callable[[], Limit]]:
    """Yield what computes each member's limit by itself."""

    def limit_of(index: int) -> Limit:
        """Set up one member, and find its limit."""
        hypothesis = setup.hypothesis._replace(halo=ensemble[index], density=densities[index])
        return limit_for_halo(request, statistic, request.set_up(hypothesis))

    for index in range(len(ensemble)):
        yield functools.partial(limit_of, index)


def _summary(
    parts: Sequence[Limit], masses: Float[np.ndarray, "masses"], ensemble: HaloEnsemble
) -> Limit:
    """Join the members' results into one, in which each array is the members' median."""
    weights = np.asarray(ensemble.weights, float)

    def by_member(arrays: Sequence[np.ndarray | None], if_unseen: float) -> np.ndarray:
        """Join the parts' arrays, with a row for each member. A part that sees no mass has none."""
        filled = [
            np.full(len(part.mass), if_unseen) if array is None else array
            for part, array in zip(parts, arrays, strict=True)
        ]
        return np.concatenate(filled).reshape(len(ensemble), len(masses))

    medians: dict[str, Any] = {}  # by the names of a limit's fields
    for name, if_unseen in _IF_UNSEEN.items():
        arrays = [getattr(part, name) for part in parts]
        if any(array is not None for array in arrays):
            medians[name] = quantile(by_member(arrays, if_unseen), weights, 0.5)
    expected = {
        name: quantile(by_member([part.expected.get(name) for part in parts], np.inf), weights, 0.5)
        for name in dict.fromkeys(name for part in parts for name in part.expected)
    }
    upper = by_member([part.upper for part in parts], np.inf)
    return dataclasses.replace(
        parts[0],
        mass=masses,
        expected=expected,
        halos=dict(zip(ensemble.names, upper, strict=True)),
        quantiles=central_ranges(upper, weights),
        setup={"precision": max(part.setup["precision"] for part in parts)},
        **medians,
    )


def _warn_of_missing_limits(result: Limit) -> None:
    """Warn of the masses at which at least half of the members have no limit."""
    masses = result.mass[np.isinf(result.upper)]
    if len(masses):
        warn(
            f"half of the members or more have no limit at {listed_masses(masses)}: the detector "
            "sees no such WIMP, or the priors let its signal vanish"
        )
