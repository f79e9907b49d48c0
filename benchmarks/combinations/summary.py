"""The sweep as parts of `validate.py`."""

import concurrent.futures
import multiprocessing
from collections.abc import Callable, Iterator, Sequence

from measure import Line

from combinations.comparison import Outcome, compare, compare_profile
from jaxdm.backend.threads import cores

QUICK = (0, 1, 2, 3, 5, 11, 12, 13, 14, 15, 204)  # most others take longer; 204 has a long ridge


def sweep() -> Iterator[Line]:
    """300 random combinations of features, against quadrature in float64."""
    outcomes = _run(range(300))
    yield from _errors(outcomes)
    noticed = sum(bool(outcome.notices) for outcome in outcomes)
    yield Line("set-ups that warned or refused", 100 * noticed / len(outcomes), "%", most=4.9)


def short_sweep() -> Iterator[Line]:
    """Eleven of the sweep's quicker combinations."""
    outcomes = _run(QUICK)
    yield from _errors(outcomes)
    noticed = sum(bool(outcome.notices) for outcome in outcomes)
    yield Line("set-ups that warned or refused", noticed, "", most=1)


def limit_sweep() -> Iterator[Line]:
    """The first 40 of them with an uncertain parameter: the profile likelihood's limit."""
    outcomes = _run(range(40), compare_profile)
    silent = [outcome for outcome in outcomes if not outcome.notices]
    yield Line(
        "a limit off by over 3%, with no notice",
        sum(o.has_wrong_profile for o in silent),
        "",
        most=0,
    )
    yield Line(
        "an exception other than InputError", sum(bool(o.crashes) for o in outcomes), "", most=0
    )
    yield Line(
        "largest error with no notice", 100 * max(o.profile_error or 0.0 for o in silent), "%"
    )
    yield Line("set-ups that warned or refused", len(outcomes) - len(silent), "")


def _run(indices: Sequence[int], comparison: Callable[[int], Outcome] = compare) -> list[Outcome]:
    """Compare these set-ups, in a process for each core, and print those that need a look."""
    outcomes, context = [], multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(min(cores(), len(indices)), context) as pool:
        for outcome in pool.map(comparison, indices):
            if outcome.has_failed or outcome.notices:
                print(f"  {outcome}", flush=True)
            outcomes.append(outcome)
    return outcomes


def _errors(outcomes: Sequence[Outcome]) -> Iterator[Line]:
    """The set-ups that are wrong, and the largest errors of those that gave no notice."""
    failures = {
        "a count off by over 1%, with no notice": [o.has_wrong_count for o in outcomes],
        "ln L off by over 0.1, with no notice": [o.has_wrong_likelihood for o in outcomes],
        "a best fit over 0.1 below the truth, with no notice": [
            o.has_missed_peak for o in outcomes
        ],
        "an exception other than InputError": [bool(o.crashes) for o in outcomes],
    }
    for name, flags in failures.items():
        yield Line(name, sum(flags), "", most=0)
    silent = [outcome for outcome in outcomes if not outcome.notices]
    count_error = max((outcome.worst_count_error for outcome in silent), default=0.0)
    yield Line("largest error of a count, with no notice", 100 * count_error, "%")
    log_error = max((outcome.log_likelihood_error or 0.0 for outcome in silent), default=0.0)
    yield Line("largest error of a difference of ln L, with no notice", log_error, "")
