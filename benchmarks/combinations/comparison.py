"""jaxdm against the reference, on one set-up."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import jaxdm
from combinations.axes.uncertainties import UncertaintyChoice, draw_uncertainty
from combinations.reference.likelihood import Expectation, Likelihood, Point
from combinations.reference.limit import upper_end
from combinations.region import region_points
from combinations.setup import SEED, SetUp, draw_setup

COUNT_TOLERANCE = 0.01
LOG_LIKELIHOOD_TOLERANCE = 0.1
PROFILE_TOLERANCE = 0.03
LIMIT_EVERY = 3  # set-ups
CLEAR_CACHES_EVERY = 10


@dataclasses.dataclass
class Outcome:
    """The errors of one set-up. One that was not measured is None, and a NaN counts as infinite.

    Attributes:
        count_error: the larger relative error of `expected_events`, for signal and background.
        limit_error: the relative error of the signal count that a Poisson limit implies.
        profile_error: that of the profile likelihood's limit, with one uncertain parameter.
        log_likelihood_error: the largest error of ln L less that at jaxdm's best fit.
        shortfall: how far the reference's ln L at that fit is below the truth's, or 0.
        notices: jaxdm's warnings and refusals.
        crashes: any other exceptions.
    """

    index: int
    description: str
    count_error: float | None = None
    limit_error: float | None = None
    profile_error: float | None = None
    log_likelihood_error: float | None = None
    shortfall: float | None = None
    notices: list[str] = dataclasses.field(default_factory=list)
    crashes: list[str] = dataclasses.field(default_factory=list)
    reference_seconds: float = 0.0
    seconds: float = 0.0

    @property
    def worst_count_error(self) -> float:
        """The larger of the two errors in counts."""
        return max(self.count_error or 0.0, self.limit_error or 0.0)

    @property
    def has_wrong_count(self) -> bool:
        """Whether a count is off, with no warning or refusal."""
        return not self.notices and self.worst_count_error > COUNT_TOLERANCE

    @property
    def has_wrong_profile(self) -> bool:
        """Whether the profile likelihood's limit is off, with no warning or refusal."""
        return not self.notices and (self.profile_error or 0.0) > PROFILE_TOLERANCE

    @property
    def has_wrong_likelihood(self) -> bool:
        """Whether a difference of ln L is off, with no warning or refusal."""
        return not self.notices and (self.log_likelihood_error or 0.0) > LOG_LIKELIHOOD_TOLERANCE

    @property
    def has_missed_peak(self) -> bool:
        """Whether the search ended below the truth, with no warning or refusal."""
        return not self.notices and (self.shortfall or 0.0) > LOG_LIKELIHOOD_TOLERANCE

    @property
    def has_failed(self) -> bool:
        """Whether the set-up counts against jaxdm in any way but by a notice."""
        is_wrong = self.has_wrong_count or self.has_wrong_likelihood or self.has_missed_peak
        return is_wrong or self.has_wrong_profile or bool(self.crashes)

    def __str__(self) -> str:
        verdict = "noticed" if self.notices else "ok"
        if self.has_failed:
            verdict = "FAILED"
        errors = {
            "count": self.count_error,
            "limit": self.limit_error,
            "profile": self.profile_error,
            "ln L": self.log_likelihood_error,
            "shortfall": self.shortfall,
        }
        figures = [f"{name} {error:.2g}" for name, error in errors.items() if error is not None]
        seconds = f"{self.seconds:.1f} s (reference {self.reference_seconds:.1f})"
        columns = [f"{self.index:3d} {verdict}", ", ".join(figures), seconds, self.description]
        return " | ".join([*columns, *self.notices, *self.crashes])


def compare(index: int, seed: int = SEED) -> Outcome:
    """Draw a set-up, and measure jaxdm's counts and likelihood against the reference's."""
    start = time.perf_counter()
    setup = draw_setup(index, seed)
    likelihood = setup.likelihood(setup.experiment)
    points = region_points(likelihood, setup.free, setup.truth)
    outcome = Outcome(index, setup.description, reference_seconds=time.perf_counter() - start)

    with _precision(setup.precision):
        with _recording(outcome, "count"):
            outcome.count_error = _count_error(setup)
        if index % LIMIT_EVERY == 0:
            with _recording(outcome, "limit"):
                outcome.limit_error = _limit_error(setup)
        with _recording(outcome, "fit"):
            _compare_fit(setup, likelihood, points, outcome)
    if (index + 1) % CLEAR_CACHES_EVERY == 0:
        jax.clear_caches()
    outcome.seconds = time.perf_counter() - start
    return outcome


def compare_profile(index: int, seed: int = SEED) -> Outcome:
    """Give the same set-up an uncertain parameter, and measure jaxdm's asymptotic limit."""
    start = time.perf_counter()
    setup = draw_setup(index, seed)
    rng = np.random.default_rng([seed, index, 1])
    is_plain = setup.interaction.for_jaxdm is jaxdm.SpinIndependent
    uncertain = draw_uncertainty(rng, setup.experiment, setup.values, is_plain)
    outcome = Outcome(index, f"{setup.description}; uncertain: {uncertain.name}")
    with _precision(setup.precision), _recording(outcome, "profile"):
        outcome.profile_error = _profile_error(setup, uncertain)
    if (index + 1) % CLEAR_CACHES_EVERY == 0:
        jax.clear_caches()
    outcome.seconds = time.perf_counter() - start
    return outcome


@contextlib.contextmanager
def _precision(name: str) -> Iterator[None]:
    was_float64 = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", name == "float64")
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", was_float64)


@contextlib.contextmanager
def _recording(outcome: Outcome, step: str) -> Iterator[None]:
    """Note a step's warnings and exceptions in `outcome`, and go on to the next step."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except jaxdm.InputError as refusal:
            outcome.notices.append(f"{step} refused: {refusal}")
        except Exception as crash:
            outcome.crashes.append(f"{step} raised {crash!r:.300}")
    messages = {str(w.message) for w in caught if issubclass(w.category, jaxdm.JaxdmWarning)}
    outcome.notices += [f"{step} warned: {message}" for message in sorted(messages)]


def _largest(errors: Sequence[float] | np.ndarray) -> float:
    return float(np.max(np.where(np.isnan(errors), np.inf, np.abs(errors))))


def _detector(setup: SetUp) -> jaxdm.Detector:
    return setup.detector.for_jaxdm(setup.exposure, setup.background_rate, setup.experiment.live)


def _interaction(setup: SetUp) -> jaxdm.Interaction:
    if setup.wimp.splitting:
        return setup.interaction.for_jaxdm(splitting=setup.wimp.splitting)
    return setup.interaction.for_jaxdm()


def _true_halo(setup: SetUp) -> jaxdm.Halo:
    return setup.halo.model(**setup.halo.values)


def _count_error(setup: SetUp) -> float:
    """Signal and background are compared apart, so that neither hides the other's error."""
    arguments = _detector(setup), _true_halo(setup), setup.wimp.mass
    total, background = (
        float(jaxdm.expected_events(*arguments, cross_section, interaction=_interaction(setup)))
        for cross_section in (setup.truth.cross_section, 0.0)
    )
    errors = [(total - background) / setup.signal_events - 1]
    if setup.truth.background:
        errors.append(background / setup.truth.background - 1)
    return _largest(errors)


def _limit_error(setup: SetUp) -> float:
    """A limit in events over that on the cross section is the signal per unit cross section.

    The detector goes without its background, of which this statistic would only warn.
    """
    detector = setup.detector.for_jaxdm(setup.exposure, 0.0, setup.experiment.live)
    limit = jaxdm.limit(
        jaxdm.DataSet([], detector),
        [setup.wimp.mass],
        halo=_true_halo(setup),
        statistic="poisson",
        interaction=_interaction(setup),
        progress=False,
    )
    signal_events = limit.upper_events[0] / limit.upper[0] * setup.truth.cross_section
    return _largest([signal_events / setup.signal_events - 1])


def _profile_error(setup: SetUp, uncertain: UncertaintyChoice) -> float:
    """The data hold a clear signal, so the interval ends where -2 ln L has risen by 2.7."""
    data, prior = setup.data.for_reference, uncertain.prior

    def expect(pull: float) -> tuple[Expectation, Expectation]:
        experiment, values = uncertain.changed(prior.mean + pull * prior.sigma)
        signal = data.expect_signal(experiment, values)
        background = data.expect(experiment, experiment.background)
        return (
            Expectation(*(setup.exposure * part for part in signal)),
            Expectation(*(setup.exposure * setup.background_rate * part for part in background)),
        )

    data_set = jaxdm.DataSet(setup.data.for_jaxdm, _detector(setup))
    with warnings.catch_warnings():
        # It is the formulas that are checked here, and not whether they hold.
        warnings.filterwarnings("ignore", "there is too little background")
        limit = jaxdm.limit(
            data_set
            if setup.data.bins is None
            else jaxdm.Likelihood(data_set, bins=setup.data.bins),
            [setup.wimp.mass],
            halo=setup.halo.model,
            priors={**setup.halo.values, uncertain.name: prior},
            statistic=jaxdm.ProfileLikelihood(toys=0),
            interaction=_interaction(setup),
        )
    found, right = limit.unconstrained[0], upper_end(data.counts, expect)
    return 0.0 if found == right else _largest([found / right - 1])


def _compare_fit(
    setup: SetUp, likelihood: Likelihood, points: Sequence[Point], outcome: Outcome
) -> None:
    """Compare ln L at `points`, relative to jaxdm's best fit. All the priors are constant."""
    free = setup.free
    posterior = jaxdm.Posterior(
        jaxdm.DataSet(setup.data.for_jaxdm, _detector(setup)),
        setup.halo.model,
        {**setup.halo.values, "mass": setup.wimp.mass, **free.priors()},
        bins=setup.data.bins,
        interaction=_interaction(setup),
    )
    best = posterior.maximize()
    heights = np.array([float(posterior.log_posterior(free.values(point))) for point in points])
    falls = float(posterior.log_posterior(best.values)) - heights

    reference_best = likelihood(free.point(best.values, setup.truth))
    reference_falls = reference_best - np.array([likelihood(point) for point in points])
    outcome.log_likelihood_error = _largest(falls - reference_falls)
    outcome.shortfall = _largest([np.maximum(likelihood(setup.truth) - reference_best, 0.0)])
