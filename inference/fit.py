"""`Fit`: a posterior, and all that is needed to predict from it."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from airkrige.base.errors import InputError, warn
from airkrige.base.keywords import takes_options
from airkrige.base.runtime.display import Facts
from airkrige.data.grids.layers import Layers
from airkrige.data.options import ReadOptions
from airkrige.data.reading import read_newer
from airkrige.data.transforms import Transform, get_transform
from airkrige.inference.effects import effects, effects_in_words
from airkrige.inference.prediction import derived
from airkrige.inference.prediction.calibration import calibrate
from airkrige.inference.prediction.leave_out import conditional_log_densities
from airkrige.inference.prediction.member import Link
from airkrige.inference.prediction.posterior import Posterior, pooled
from airkrige.inference.prediction.predictor import Posteriors
from airkrige.inference.predictive import Predictive
from airkrige.inference.readings import at_rows, given_network, listed_suspects, settle, take_in
from airkrige.inference.storage import RECORD_ATTRIBUTE, Record, write_tree
from airkrige.inference.suspects import find_suspects
from airkrige.models.compat import inference_data
from airkrige.models.covariance.terms import Covariance
from airkrige.models.problem import Problem
from airkrige.models.trend.design import Trend

_FOR_ARVIZ = ("posterior", "sample_stats", "observed_data")


@dataclass(frozen=True, eq=False)
class FitState(Posteriors):
    """What a fit is made of: its record and datasets, which are saved, and the user's code, which is not."""

    record: Record
    groups: dict[str, xr.Dataset]
    covariance: Covariance | None
    mean: Callable[[xr.Dataset], Any] | None

    @cached_property
    def trend(self) -> Trend:
        """The trend, standardised on the readings that the posterior was sampled from."""
        trend = Trend(self.groups.get("fitted_network", self.groups["network"]), self.record.trend)
        if list(self.groups["posterior"]["coefficient"].values) != trend.names:
            raise InputError(
                f"Model {self.record.name}'s trend no longer gives the columns that were fitted. Fit it again."
            )
        return trend

    @cached_property
    def fitted(self) -> Posterior:
        """The posterior on the readings that it was sampled from."""
        record = self.record
        for lost, argument in ((not self.covariance, "covariance"), (record.own_mean and not self.mean, "mean")):
            if lost:
                raise InputError(
                    f"Model {record.name} has a {argument} of your own, and a saved fit holds no code. "
                    f"Open it with load_fit(path, {argument}=...), giving the one that it was fitted with."
                )
        assert self.covariance is not None
        network = self.groups.get("fitted_network", self.groups["network"])
        problem = Problem.for_prediction(self.covariance, network, self.trend, record.transform, record.neighbours)
        chains = self.groups["posterior"]
        draws = pooled(chains)
        stats, modes = self.groups["sample_stats"], None
        # Another sampler may use the name for something else.
        if "mode" in stats and stats["mode"].dtype.kind in "iu":
            # A user may have dropped draws from the posterior alone.
            modes = stats["mode"].sel(chain=chains.chain, draw=chains.draw).values.ravel()
        normal_beta = None if record.normal_beta is None else np.array(record.normal_beta)
        return Posterior(problem, draws, normal_beta, self.mean, modes, calibration=self.groups.get("calibration"))

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior on every reading that the fit has taken in."""
        return self.fitted.on(self.groups["network"]) if "fitted_network" in self.groups else self.fitted

    @property
    def posteriors(self) -> list[tuple[float, Posterior]]:
        return [(1.0, self.posterior)]

    @property
    def links(self) -> list[Link | None]:
        return [None]

    @property
    def scales(self) -> dict[str, Transform]:
        """The covariates that the network holds transformed."""
        return {}


class Fit(Predictive):
    """The result of `Model.fit` or `load_fit`.

    Attributes
    ----------
    name, network
        The model's name, and the readings that predictions condition on.
    transform, power, similar
        The scale on which the model is Gaussian, its Box-Cox power, and the covariates that count as distance.
    sampler, seed, seconds
        How it was sampled, and how long that took.
    problems, notes : list of str
        The convergence checks that failed, and notes on what the model chose or estimated, such as its power.
    likelihood_error : float
        The sd of a corrected likelihood's errors at fresh exact values. It is 0 if every likelihood was exact.
    period_coverage, period_stations
        The share of held-out stations whose period mean lay in its 95% interval, and the number of those stations.
        The share is None unless a comparison measured it.
    secondary : Fit or None
        The fit of the secondary pollutant, if the model has one.
    internal
        For airkrige's own modules. It may change in any release.
    """

    _State = FitState
    internal: FitState
    secondary: "Fit | None" = None

    def __init__(
        self,
        record: Record,
        groups: Mapping[str, xr.Dataset],
        covariance: Covariance | None,
        mean: Callable[[xr.Dataset], Any] | None = None,
    ) -> None:
        self.internal = self._State(record, dict(groups), covariance, mean)
        self.name, self.transform, self.network = record.name, record.transform, groups["network"]
        self.seed, self.sampler, self.seconds = record.seed, record.sampler, record.seconds
        self.problems, self.notes = list(record.problems), list(record.notes)
        self.power, self.similar = get_transform(record.transform).power, list(record.similar)
        self.likelihood_error = record.likelihood_error
        self.period_coverage, self.period_stations = record.period_coverage, record.period_stations

    @cached_property
    def idata(self) -> Any:
        """The posterior, sampler statistics and observed data, in the container of the installed ArviZ."""
        return self._idata()

    def _idata(self, **more: xr.Dataset) -> Any:
        return inference_data({name: self.internal.groups[name] for name in _FOR_ARVIZ} | more)

    def summary(self) -> pd.DataFrame:
        """Return a row for each parameter: its mean, sd, 95% interval, median and convergence figures."""
        return self.internal.groups["summary"].to_dataframe()

    def effects(self) -> pd.DataFrame:
        """Return each covariate's effect on the mean concentration, with the other covariates as they were.

        A number goes from its lower quartile to its upper, an indicator from 0 to 1, and a category from the first
        to each other. These are associations in the trend, and need not be causes.

        Returns
        -------
        pandas.DataFrame
            The change `from` and `to`, in the covariate's own unit. The effect in `percent`, and as a `difference`
            in the readings' unit: each a posterior median, with a 95% interval from `_lower` to `_upper`.
        """
        state = self.internal
        network, beta = state.groups.get("fitted_network", state.groups["network"]), state.groups["posterior"]["beta"]
        draws = np.concatenate(beta.transpose("chain", "draw", ...).values)
        return effects(network, state.trend, get_transform(self.transform), draws, state.scales)

    @takes_options(ReadOptions, without=["daily"])
    def update(self, newer: Any, *, secondary: Any = None, layers: Layers = (), **options: Any) -> "Fit":
        """Return a fit whose predictions also use newer readings. The parameters are not sampled again.

        The arguments are as for `predict`, with values. `newer` may repeat readings that the fit has. A revised one
        replaces the old, and is counted in a warning. A fit that drops suspects drops new ones too, and an earlier one
        stays out unless its value was revised. Refit once the new readings are about as many as the old.

        A fit with a secondary needs its newer readings too. Give `secondary` their source, or the pollutant's name if
        `newer` holds both. With `newer=None`, only the secondary's are taken in.
        """
        state, newest = self.internal, self._taken_in(newer, secondary, {"layers": layers, **options})
        groups = {"fitted_network": state.groups["network"], **state.groups, **newest}
        updated = settled(type(self)(state.record, groups, state.covariance, state.mean), self.network)
        if unused := int(updated.network.value.count()) - int(updated.internal.posterior.problem.observed.sum()):
            warn(f"{unused:,} new readings are not used: the trend cannot be computed there.")
        return calibrated(updated) if "calibration" in groups else updated

    def _taken_in(self, newer: Any, secondary: Any, options: Mapping[str, Any]) -> dict[str, xr.Dataset]:
        """Return the groups that an `update` changes."""
        if secondary is not None:
            raise InputError(f"Model {self.name} was fitted without a secondary. Leave out `secondary`.")
        if newer is None:
            raise InputError("There are no readings to take in. Give `newer`, or a file of its own as `secondary`.")
        known, sites = self.internal.groups.get("readings"), read_newer(newer, self.network, **options)
        network, readings = take_in(self.network, known, sites, self.transform)
        return {"network": network} | ({} if readings is None else {"readings": readings})

    def latent(self, draws: int = 200, *, seed: int | None = None) -> xr.Dataset:
        """Draw each field at the stations, jointly over all days, gaps included.

        There is a variable for each field. The paper's y(t) in Model B is `eta`, and its y(s, t) in C is `omega`.
        """
        return derived.latent_fields(self.internal.posterior, draws, np.random.default_rng(seed))

    def residuals(self) -> xr.DataArray:
        """Return the transformed readings less the posterior mean of the trend."""
        return derived.residuals(self.internal.posterior)

    def suspects(self) -> pd.DataFrame:
        """List the readings that are implausible given all the others, and stations that drift or jump.

        Returns
        -------
        pandas.DataFrame
            `station time observed expected z reason`, the most implausible first. If the fit drops its suspects, as D
            and E do by default, these are the ones that it dropped.
        """
        if (table := listed_suspects(self.internal.groups.get("readings"))) is None:
            posterior = self.internal.posterior.centre
            table = find_suspects(posterior.problem, posterior.values[0], next(posterior.fitted_own_means())).table
        given = at_rows(given_network(self).value, table)
        table = table.assign(observed=np.where(np.isnan(given), table["observed"], given))
        return table.sort_values("z", key=abs, ascending=False, kind="stable", ignore_index=True)

    def correlation(self, distance: ArrayLike, lag: ArrayLike) -> np.ndarray:
        """Return the posterior mean correlation of two readings `distance` km and `lag` steps apart, noise included."""
        return derived.correlation(self.internal.fitted.thinned(100), distance, lag)

    def ranges(self) -> pd.DataFrame:
        """Return each term's standard deviation, and the km and days at which its correlation falls to 0.05."""
        return derived.ranges(self.internal.fitted.thinned(400))

    def with_log_likelihood(self, *, thin: int = 1, cores: int | None = None) -> Any:
        """Return ArviZ data for `loo` and `compare`, from every `thin`-th draw.

        Readings are not independent, so each one's log-likelihood is conditional on all the others. It is a
        density of the concentration, so fits of the same readings compare whatever their transforms.
        """
        jacobian = derived.log_jacobian(self.internal.fitted.problem)
        return self._with_group(
            "log_likelihood", thin, lambda draws: conditional_log_densities(draws, cores) + jacobian
        )

    def posterior_predictive(self, *, thin: int = 8, seed: int | None = None) -> Any:
        """Return ArviZ data with a fresh replicate of the transformed readings `z` for every `thin`-th draw."""
        rng = np.random.default_rng(seed)
        return self._with_group("posterior_predictive", thin, lambda posterior: derived.replicates(posterior, rng))

    def _with_group(self, group: str, thin: int, compute: Callable[[Posterior], np.ndarray]) -> Any:
        if thin < 1:
            raise InputError(f"`thin` is {thin}. Give 1 or more.")
        kept = {
            name: self.internal.groups[name].isel(draw=slice(None, None, thin))
            for name in ("posterior", "sample_stats")
        }
        draws, observed = kept["posterior"], self.internal.groups["observed_data"]
        values = compute(self.internal.fitted.with_draws(pooled(draws)))
        z = ("chain", "draw", "reading"), values.reshape(draws.sizes["chain"], draws.sizes["draw"], -1)
        coords = {"chain": draws.chain, "draw": draws.draw, **observed.coords}
        return self._idata(**kept, **{group: xr.Dataset({"z": z}, coords)})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one NetCDF file, atomically."""
        write_tree(path, self.internal.groups, {RECORD_ATTRIBUTE: json.dumps(asdict(self.internal.record))})

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.internal.record, self.internal.groups, self.internal.covariance, self.internal.mean)

    def _facts(self) -> Facts:
        record, sizes = self.internal.record, self.internal.groups["posterior"].sizes
        facts = {
            "data": f"{int(self.network.value.count()):,} readings at {self.network.sizes['station']} stations",
            "model": f"{self.transform} transform, {record.prior_set} priors, {record.solver} solver",
            "sampling": f"{sizes['chain']} chains of {sizes['draw']} draws by the {self.sampler} sampler "
            f"in {self.seconds:.1f} s" + ("" if self.seed is None else f", seed {self.seed}"),
        }
        if self.sampler == "corrected":
            facts["likelihood"] = f"corrected; its errors at fresh exact values have sd {self.likelihood_error:.2g}"
        if self.converged:
            facts["checks"] = "converged; lower and upper bound a 95% interval"
        if len(found := self.effects()):
            facts["effects"] = effects_in_words(found, self.network.attrs["units"])
        if record.notes:
            facts["notes"] = "\n".join(record.notes)
        table = self.summary().drop(columns=["median", "ess_tail"])
        return Facts(f"Fit of model {self.name}", facts, table, self._alert())


def settled(fit: Fit, before: xr.Dataset | None, drop: bool = False) -> Fit:
    """Return the fit once `settle` has treated the readings that the network `before` lacks."""
    state = fit.internal
    if not (changed := settle(state.posterior, state.groups.get("readings"), before, drop)):
        return fit
    groups = {"fitted_network": state.groups["network"], **state.groups, **changed}
    return type(fit)(state.record, groups, state.covariance, state.mean)


def calibrated(fit: Fit, cores: int | None = None) -> Fit:
    """Return the fit with the scale and tails that its readings show, if its model takes them."""
    state, listed = fit.internal, listed_suspects(fit.internal.groups.get("readings"))
    far = 0 if listed is None else sum(reason.startswith("far") for reason in listed["reason"])
    # A censored reading may have been given with no value, and a suspect has none now.
    given = given_network(fit).value.notnull().values | fit.network.value.notnull().values
    if (found := calibrate(state.posterior, cores, far, given)) is None:
        return fit
    return type(fit)(state.record, state.groups | {"calibration": found}, state.covariance, state.mean)
