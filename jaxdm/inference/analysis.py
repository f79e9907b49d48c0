"""A whole analysis of measured data, as a TOML file or the command line describes it.

An `Analysis` holds data sets, models and options, and hands them to `fit`, `sample` or `compare`.
The event-level method fits the data sets as they are. The windowed method of Shan
(arXiv:1403.5610) first reduces them by a `WindowedSteps`: it takes the WIMP mass as known or
measures it from two targets, and then turns the events into points of the speed distribution f1.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, TypeVar

from jax import Array

from jaxdm.errors import InputError
from jaxdm.estimators.binning import Binning
from jaxdm.estimators.mass import MassEstimate, reconstruct_mass
from jaxdm.estimators.points import Points, reconstruct
from jaxdm.inference.halo_independent.fit import halo_independent
from jaxdm.inference.halo_independent.results import HaloIndependentFit
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.provenance import with_more_setup
from jaxdm.inference.solving import Data
from jaxdm.inference.summaries.comparison import Comparison, Models, compare
from jaxdm.inference.summaries.fit import Fit, fit
from jaxdm.inference.summaries.sampling import Samples, sample
from jaxdm.physics.halos.maxwellians import PAPER_V_MAX
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.results.inputs import inputs_of
from jaxdm.results.result import Interval, Result

_FitOrSamples = TypeVar("_FitOrSamples", Fit, Samples)
_AnyResult = TypeVar("_AnyResult", bound=Result)

_NO_POSTERIOR = "the halo-independent method has no posterior to sample or compare: fit"


@dataclasses.dataclass(frozen=True)
class WindowedSteps:
    """How the windowed method gets from events to points of f1.

    Attributes:
        wimp_mass: the WIMP's mass in GeV, or None if it is to be measured.
        mass_data: the two data sets, with different targets, that then measure it.
        binning: the bins and windows of the points.
        v_max: the highest speed in km/s, as in `reconstruct`.
        mass_cuts: how the two targets' ranges are matched, as the `cuts` of `reconstruct_mass`.
        subtract_background: whether to subtract the detectors' backgrounds, as in `reconstruct`.
        interaction: the WIMP's interaction, or None for the spin-independent one.
    """

    wimp_mass: float | None
    mass_data: Sequence[DataSet]
    binning: Binning
    v_max: float = PAPER_V_MAX
    mass_cuts: str = "follow"
    subtract_background: bool | None = None
    interaction: Interaction | None = None

    def mass(self) -> float | MassEstimate:
        """Give the known WIMP mass in GeV, or else reconstruct it from the two data sets."""
        if self.wimp_mass is not None:
            return self.wimp_mass
        return reconstruct_mass(
            [data_set.events for data_set in self.mass_data],
            [data_set.detector for data_set in self.mass_data],
            first_bin=self.binning.first_bin,
            cuts=self.mass_cuts,
            subtract_background=self.subtract_background,
            interaction=self.interaction,
        )

    def points(self, data: DataSet, mass: float | MassEstimate) -> Points:
        """Reconstruct the points of f1 from one data set, at this WIMP `mass`."""
        return reconstruct(
            data.events,
            data.detector,
            mass,
            self.binning,
            v_max=self.v_max,
            subtract_background=self.subtract_background,
            interaction=self.interaction,
        )


class Analysis:
    """Data sets with their detectors, models and priors, ready to be fitted.

    `read_analysis` makes one from a TOML file. Its attributes `data` and `models` hold what was
    read, in the units of `Posterior`.

    Args:
        data: each `DataSet` that the speed distribution is fitted to.
        models: a pair (model, priors) for each model, by its name.
        chain: the windowed method's settings for turning events into points, or None to fit the
            data sets themselves.
        options: keyword arguments for `fit`, `sample` and `compare`.
    """

    def __init__(
        self,
        data: Sequence[DataSet],
        models: Models,
        chain: WindowedSteps | None,
        options: Mapping[str, Any],
    ):
        self.data, self.models = list(data), dict(models)
        self._chain, self._options = chain, dict(options)

    def fit(self, **options: Any) -> Fit:
        """Fit the analysis's one model to its data.

        Args:
            **options: further keyword arguments for `jaxdm.fit`, which replace the analysis's own.

        Returns:
            A `Fit`. A WIMP mass that was measured from two targets is its parameter `mass`, in GeV.
        """
        model_and_priors = self._only_model()
        data, mass = self._data_and_mass()
        result = fit(data, *model_and_priors, **(self._options | options))
        return self._with_provenance(_with_measured_mass(result, mass))

    def sample(self, key: Array, **options: Any) -> Samples:
        """Draw samples from the posterior of the analysis's one model.

        Args:
            key: a random key, such as `jax.random.key(0)`.
            **options: further keyword arguments for `jaxdm.sample`, which replace the analysis's
                own.

        Returns:
            The `Samples`. A WIMP mass that was measured from two targets is their parameter
            `mass`, in GeV.
        """
        model_and_priors = self._only_model()
        data, mass = self._data_and_mass()
        result = sample(key, data, *model_and_priors, **(self._options | options))
        return self._with_provenance(_with_measured_mass(result, mass))

    def compare(self, **options: Any) -> Comparison:
        """Rank the analysis's models by their evidence.

        Args:
            **options: further keyword arguments for `jaxdm.compare`, which replace the analysis's
                own.

        Returns:
            A `Comparison` of the models.
        """
        data, _ = self._data_and_mass()
        return self._with_provenance(compare(data, self.models, **(self._options | options)))

    def _only_model(self) -> tuple[Model, Priors]:
        """Give the model with its priors, and refuse an analysis that has several or none."""
        if len(self.models) != 1:
            raise InputError(
                f"a fit takes one model, not {len(self.models)}: compare ranks several"
            )
        return next(iter(self.models.values()))

    def _data_and_mass(self) -> tuple[Data, float | MassEstimate | None]:
        """Give the data to fit, and the WIMP mass that was used to prepare them.

        The event-level method gives the data sets and None. The windowed method gives the points of
        f1 from its one data set, and the known or measured mass.
        """
        if self._chain is None:
            return self.data, None
        (data_set,) = self.data
        mass = self._chain.mass()
        return self._chain.points(data_set, mass), mass

    def _with_provenance(self, result: _AnyResult) -> _AnyResult:
        """Give a copy of a result that records the files read, and how any points were made."""
        setup: dict[str, object] = {}
        if self._chain is not None:
            setup = {
                "data_sets": self.data,
                "chain": self._chain,
                "interaction": self._chain.interaction,
            }
        return with_more_setup(result, setup, inputs_of(self))


def _with_measured_mass(result: _FitOrSamples, mass: float | MassEstimate | None) -> _FitOrSamples:
    """Copy a result, and add any mass measured from two targets, with its 1-sigma interval."""
    parameters = dict(result.parameters)
    if isinstance(mass, MassEstimate):
        parameters["mass"] = Interval(float(mass.best), float(mass.lo1), float(mass.hi1))
    return dataclasses.replace(result, parameters=parameters)


class ModelFreeAnalysis(Analysis):
    """An analysis by the halo-independent method, which tests its models in place of fitting them.

    It has no posterior, so `sample` and `compare` raise an error.
    """

    def fit(self, **options: Any) -> HaloIndependentFit:  # type: ignore[override]
        """Run `jaxdm.halo_independent`, with further `options` that replace the analysis's own."""
        result = halo_independent(self.data, models=self.models, **(self._options | options))
        return self._with_provenance(result)

    def _only_model(self) -> NoReturn:
        """Refuse `sample`, which calls this first."""
        raise InputError(_NO_POSTERIOR)

    def _data_and_mass(self) -> NoReturn:
        """Refuse `compare`, which calls this first."""
        raise InputError(_NO_POSTERIOR)
