"""`Model`: a covariance, a trend and priors on a network, ready to fit."""

import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from airkrige.base.errors import ConvergenceWarning, FitError, InputError, warn
from airkrige.base.machine import require_memory
from airkrige.base.threads import thread_count, thread_map
from airkrige.data.network import check_network, screen
from airkrige.data.transforms import LEARNT, check_transform, get_transform
from airkrige.inference.fit import Fit
from airkrige.inference.preparation import Setup
from airkrige.inference.runtime import resources
from airkrige.inference.runtime.display import as_html, as_text
from airkrige.inference.runtime.progress import progress_bar
from airkrige.inference.sampling.limits import SAMPLERS, Deadline, fit_cost, mode_seconds, parse_budget
from airkrige.inference.sampling.power import FIRST_POWER, best_power
from airkrige.inference.storage.record import Record, package_versions
from airkrige.inference.suspects import without_suspects
from airkrige.models.catalogue import MODELS, canonical_name, resolve
from airkrige.models.compat import import_pymc
from airkrige.models.covariance.terms import Covariance, Term
from airkrige.models.identifiability import check_identifiable
from airkrige.models.ops.solver import Cost
from airkrige.models.priors import choose_priors, data_scale, describe
from airkrige.models.problem import Problem
from airkrige.models.similarity import check_similar, find_height, in_words
from airkrige.models.trend.design import Trend

if TYPE_CHECKING:
    from airkrige.models.declaration import Declaration

# The power is learnt again, at a new mode, if it came out further than this from where the mode was found.
_NEAR_ENOUGH = 0.1


class Model:
    """A Bayesian space-time model of a network.

    Parameters
    ----------
    covariance
        "A1", "A2", "A3-1", "A3-2", "B", "B-static", "C", "D" or "E"; or a sum of terms, such as a `Field`.
    network
        The readings, from `read_network`.
    trend
        A formula, such as "A + log(EMI) + WS:kind". By default, an intercept and every covariate.
    transform
        The scale on which the model is Gaussian: "log", "sqrt", "none", a Box-Cox power from 0 to 1, or "boxcox" to
        estimate the power and then hold it fixed. By default E estimates it, and the others take the log.
    priors
        "default", "paper", or a mapping from parameters to PyMC distributions, such as
        `{"theta": pm.Gamma.dist(2, 100)}`. The key "beta" sets every coefficient, and "base" the set for the rest.
    mean
        A function of a dataset of sites, called inside the PyMC model, which declares its own variables and
        returns a (time, station) tensor to add to the trend.
    name
        What to call the model in tables and folders.
    solver
        "auto", or one of "blocks", "kronecker", "kalman", "toeplitz" and "dense". All are exact.
    similar
        Fixed covariates that count as distance, each with a learnt scale, such as `["altitude"]`. By default E takes
        one that is plainly a height, and the others take none.
    suspects
        "keep", or "drop" to fit without the readings that `Fit.suspects` would list. They are counted in a warning.

    Examples
    --------
    >>> import airkrige as ak
    >>> network, held_out = ak.load_dataset("lombardy")
    >>> model = ak.Model("A1", network, trend="altitude + wind", transform="sqrt")
    >>> model.covariance.names
    ['sigma2_omega', 'theta', 'sigma2_eps']
    """

    def __init__(
        self,
        covariance: str | Term | Covariance,
        network: xr.Dataset,
        *,
        trend: str | None = None,
        transform: str | float | None = None,
        priors: str | Mapping[str, Any] = "default",
        mean: Callable[[xr.Dataset], Any] | None = None,
        name: str | None = None,
        solver: str = "auto",
        similar: str | Sequence[str] | None = None,
        suspects: str = "keep",
    ) -> None:
        self.name = name or (canonical_name(covariance) if isinstance(covariance, str) else "custom")
        adapts = isinstance(covariance, str) and MODELS[canonical_name(covariance)].adapts
        if suspects not in ("keep", "drop"):
            raise InputError(f"suspects is {suspects!r}. Choose keep or drop.")
        self._transform = check_transform((LEARNT if adapts else "log") if transform is None else transform)
        self._mean, self._given_priors, self._solver, self._to_drop = mean, priors, solver, suspects == "drop"
        network, self._notes = screen(check_network(network), self._transform), list[str]()
        if similar is None and adapts:
            similar = find_height(network)
            self._notes += [
                f"{each} was taken for a height, and counts as distance; similar changes that." for each in similar
            ]
        given = resolve(covariance)
        similar = given.similar if similar is None else check_similar(network, similar)
        self.covariance, self._formula = Covariance(*given.terms, similar=similar), trend
        # The last rough mode, as multiples of the parameters' typical values.
        self._last_mode: dict[str, float] = {}
        self._pose(network, get_transform(FIRST_POWER).name if self._transform == LEARNT else self._transform)
        for note in self.internal.problem.trend.notes:
            warn(note)

    def _pose(self, network: xr.Dataset, transform: str) -> None:
        """Set the problem and its priors. They are provisional until `_settle` has run."""
        if network.value.isnull().all():
            raise InputError(f"The network has no reading that the {transform} transform can take. Check the values.")
        self.internal = Setup(Problem(self.covariance, network, Trend(network, self._formula), transform, self._solver))
        solver = self.internal.problem.structure.solver
        require_memory(
            solver.cost().memory,
            f"Model {self.name} on {solver.stations:,} stations and {solver.days:,} steps",
            "Fit a shorter period or fewer stations, or a cheaper model: A1 needs the least, then A2, B and C.",
        )
        self._scale = data_scale(self.internal.problem.z, self.internal.problem.structure)
        self._prior_set, self._priors = choose_priors(
            self.covariance.parameters, self.internal.problem.trend.names, self._scale, self._given_priors
        )

    def _typical(self) -> dict[str, float]:
        """Return where to start a search: at the last rough mode, moved to today's scale as the defaults have."""
        defaults = {parameter.name: parameter.default(self._scale) for parameter in self.covariance.parameters}
        typical = {name: default.typical for name, default in defaults.items() if default.typical is not None}
        return {name: value * self._last_mode.get(name, 1.0) for name, value in typical.items()}

    def _rough_mode(self, cores: int | None) -> dict[str, float]:
        """Return the covariance's parameters at the rough mode, under the default priors, which suit any power."""
        import_pymc()
        from airkrige.inference.sampling.mode import starting_point
        from airkrige.inference.sampling.rough import RoughTarget
        from airkrige.inference.sampling.target import Target
        from airkrige.models.declaration import Declaration

        _, priors = choose_priors(self.covariance.parameters, self.internal.problem.trend.names, self._scale, "default")
        target = RoughTarget(Target(Declaration(self.internal.problem, priors)), seed=0)
        start = self._typical()
        with thread_map(thread_count(cores, target.seconds)) as mapper:
            values = target.values_at(target.find_mode(starting_point(target, start), mapper, fills=1).mean)
        self._last_mode = {name: self._last_mode.get(name, 1.0) * values[name] / start[name] for name in start}
        return values

    def _settle(self, cores: int | None = None) -> None:
        """Learn the power and drop the suspects, if that was asked for. It takes seconds, so it waits until needed."""
        if self._transform != LEARNT and not self._to_drop:
            return
        check_identifiable(self.internal.problem, quietly=True)
        values = self._rough_mode(cores)
        if self._transform == LEARNT:
            values = self._learn_power(values, cores)
        if self._to_drop:
            self._pose(without_suspects(self.internal.problem, values), self.internal.problem.transform.name)
            if self._transform == LEARNT:
                self._learn_power(self._rough_mode(cores), cores)
        if self._transform == LEARNT:
            self._notes.append(
                f"The Box-Cox power was estimated as {self.internal.problem.transform.power:g}, and then held fixed."
            )
        self._transform, self._to_drop = self.internal.problem.transform.name, False

    def _learn_power(self, values: dict[str, float], cores: int | None) -> dict[str, float]:
        """Pose the problem at the best power, and return the mode there if suspects are still to be found."""
        for last in (False, True):
            before = self.internal.problem.transform.power
            with thread_map(1):
                power = best_power(self.internal.problem, values)
            self._pose(self.internal.problem.network, get_transform(power).name)
            done = last or abs(power - before) <= _NEAR_ENOUGH
            if self._to_drop or not done:
                values = self._rough_mode(cores)
            if done:
                break
        return values

    @property
    def transform(self) -> str:
        """The scale on which the model is Gaussian, such as "power 0.18". Asking estimates a power that is due."""
        self._settle()
        return self._transform

    @property
    def network(self) -> xr.Dataset:
        """The readings that the model is fitted to."""
        if self._to_drop:
            self._settle()
        return self.internal.problem.network

    @cached_property
    def _declaration(self) -> "Declaration":
        self._settle()
        import_pymc()
        from airkrige.models.declaration import Declaration

        return Declaration(self.internal.problem, self._priors, self._mean)

    @property
    def pymc(self) -> Any:
        """The `pm.Model`. Its observed variable `z` holds the transformed readings. Give its draws to `from_idata`.

        The readings have one joint density, so `pm.compute_log_likelihood` gives one value a draw, and `arviz.loo`
        would see one observation. Use `model.from_idata(idata).with_log_likelihood()` instead.
        """
        model = self._declaration.model
        # PyMC 5.28's sample_posterior_predictive lists the observed variables twice, which breaks `logp`.
        for variable in list(model.observed_RVs):
            if model.observed_RVs.count(variable) > 1:
                model.observed_RVs.remove(variable)
        return model

    def __getstate__(self) -> bytes:
        # A PyMC model needs cloudpickle. It is kept, since the user may have added to it.
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def estimate(self, sampler: str = "auto") -> Cost:
        """Return the rough `seconds` on one core and bytes of `memory` that `fit(sampler=sampler)` will take."""
        structure, columns = self.internal.problem.structure, self.internal.problem.X.shape[2] + 1
        cost, searches = fit_cost(structure, columns, sampler), (self._transform == LEARNT) + self._to_drop
        return cost._replace(seconds=cost.seconds + searches * mode_seconds(structure, columns))

    def log_likelihood(self, parameters: Mapping[str, float], beta: ArrayLike | None = None) -> float:
        """Return the exact log-likelihood of the transformed readings at fixed parameters.

        `beta` lists the trend's coefficients; without it they are integrated out under their normal priors.
        """
        self._settle()
        if self._mean is not None:
            raise InputError("A model with its own mean has more parameters. Use model.pymc.compile_logp().")
        if missing := [name for name in self.covariance.names if name not in parameters]:
            raise InputError(f"Model {self.name} also needs values for {', '.join(missing)}.")
        prior = (
            self._declaration.normal_beta if beta is None else (np.ravel(beta).astype(float), np.zeros(np.size(beta)))
        )
        if prior is None or len(prior[0]) != len(self.internal.problem.trend.names):
            raise InputError(f"Give beta, with a value for each of {', '.join(self.internal.problem.trend.names)}.")
        return self.internal.problem.log_likelihood(parameters, *prior)

    def prior_predictive(self, draws: int = 200, *, seed: int | None = None) -> Any:
        """Return ArviZ data with `draws` draws from the priors: of the parameters, and the transformed readings `z`."""
        model = self.pymc
        from airkrige.models.graphs import QUICK, no_compiler

        with no_compiler(), model:
            return import_pymc().sample_prior_predictive(draws, random_seed=seed, compile_kwargs={"mode": QUICK})

    def fit(
        self,
        *,
        seed: int | None = None,
        sampler: str = "auto",
        draws: int | None = None,
        min_ess: float = 400,
        cores: int | None = None,
        progress: bool = True,
        budget: float | str | None = None,
    ) -> Fit:
        """Sample the posterior in four chains, and check that they have converged.

        Parameters
        ----------
        seed
            The same seed gives the same fit. Without one, a seed is drawn and recorded as `fit.seed`.
        sampler
            "quick" weighs every draw by the exact likelihood. "corrected" samples a rough likelihood that is corrected
            by exact values, and then checks it; see `Fit.likelihood_error`. "auto" is the cheaper of those two, and
            "nuts" is NUTS. One that fails its checks hands over to the next dearer, if that is affordable.
        draws
            The least number of draws in each chain. More are taken if the checks need them.
        min_ess
            The bulk and tail effective sample size that every parameter must reach.
        cores
            The most threads to use; by default one a core. It does not change the result.
        progress
            Show a progress bar, and the estimated time of a long fit.
        budget
            The time allowed, in seconds or as in "10m". Sampling stops soon after it, and the fit says if it has not
            converged by then. A fit that is estimated at over twice the budget is refused with a `FitError`.

        Returns
        -------
        Fit
            It predicts, maps and saves. If a check failed there is a `ConvergenceWarning`, and `converged` is false.

        Examples
        --------
        >>> import airkrige as ak
        >>> network = ak.load_dataset("lombardy")[0].isel(time=slice(10))
        >>> fit = ak.Model("A1", network, trend="altitude").fit(seed=1, progress=False)
        >>> fit.converged, list(fit.summary().index)
        (True, ['sigma2_omega', 'theta', 'sigma2_eps', 'beta[Intercept]', 'beta[altitude]'])
        """
        check_sampling(sampler, seed, draws, min_ess)
        seed = secrets.randbelow(2**31) if seed is None else int(seed)
        allowed = parse_budget(budget)
        deadline, threads = (
            Deadline(allowed),
            thread_count(cores, self.internal.problem.structure.solver.cost().seconds),
        )
        seconds = self.estimate(sampler).seconds / (1 if sampler == "nuts" else threads)
        if allowed and seconds > 2 * allowed:
            raise FitError(
                f"Model {self.name} would take about {resources.as_duration(seconds)}, and the budget is "
                f"{resources.as_duration(allowed)}. Allow more time, or fit a cheaper model."
            )
        check_identifiable(self.internal.problem)
        with progress_bar(f"Model {self.name}", progress) as bar:
            if seconds > resources.LONG:
                bar.say(f"Model {self.name} will take about {resources.as_duration(seconds)}.")
            import_pymc()
            from airkrige.inference.sampling.run import sample

            started = time.perf_counter()
            bar.stage("setting up")
            self._settle(cores)
            groups = sample(self._declaration, self._typical(), sampler, draws, min_ess, seed, threads, bar, deadline)
        groups["sample_stats"].attrs["sampling_time"] = time.perf_counter() - started
        return self.from_idata(groups, min_ess=min_ess)

    def from_idata(self, idata: Any, *, min_ess: float = 400) -> Fit:
        """Make an ordinary fit from draws of `pymc`, whoever sampled them, and check that they have converged.

        Parameters
        ----------
        idata
            ArviZ data, as from `pm.sample`, nutpie, `pm.fit(...).sample()` or `arviz.from_netcdf`. Draws of another
            model or network are refused. One chain cannot be checked, so its fit is marked as not converged.
        min_ess
            The bulk and tail effective sample size that every parameter must reach.

        Returns
        -------
        Fit
            The same as `fit` gives.
        """
        check_sampling("auto", None, None, min_ess)
        declaration, problem = self._declaration, self.internal.problem
        from airkrige.inference.sampling.adoption import adopt

        posterior, stats, summary, problems = adopt(idata, declaration, self.name, min_ess)
        normal_beta, pairs = (
            declaration.integrable_beta(),
            zip(self.covariance.similar, self.covariance.kappas, strict=True),
        )
        scales = [in_words(name, posterior[kappa].values, problem.network) for name, kappa in pairs]
        record = Record(
            name=self.name,
            terms=[term.definition() for term in self.covariance.terms],
            covariance=repr(self.covariance),
            trend=problem.trend.formula,
            own_mean=self._mean is not None,
            transform=self.transform,
            prior_set=self._prior_set,
            priors={name: describe(prior) for name, prior in self._priors.items()},
            normal_beta=None if normal_beta is None else normal_beta.tolist(),
            solver=problem.structure.solver.name,
            largest_matrix=problem.structure.solver.largest_matrix(),
            sampler=str(stats.attrs["sampler"]),
            seed=int(stats.attrs["seed"]) if "seed" in stats.attrs else None,
            seconds=float(stats.attrs["sampling_time"]),
            problems=problems,
            notes=problem.trend.notes + self._notes + scales,
            versions=package_versions(),
            similar=list(self.covariance.similar),
            likelihood_error=float(stats.attrs.get("likelihood_error", 0.0)),
        )
        if problems:
            warn(f"Model {self.name} has not converged: {'; '.join(problems)}.", ConvergenceWarning)
        groups = {
            "posterior": posterior,
            "sample_stats": stats,
            "observed_data": problem.observed_data(),
            "summary": summary.to_xarray(),
            "network": problem.network,
        }
        return Fit(record, groups, self.covariance, self._mean)

    def _facts(self) -> dict[str, str]:
        solver, trend = self.internal.problem.structure.solver, self.internal.problem.trend
        ordered = {p.name: f"{p.name} - {p.above}" for p in self.covariance.parameters if p.above}
        return {
            "data": f"{solver.readings:,} readings at {solver.stations} stations over {solver.days} steps",
            "transform": "a Box-Cox power, still to be estimated" if self._transform == LEARNT else self._transform,
            "trend": " + ".join(trend.names + (["own mean"] if self._mean else [])) or "0",
            "covariance": f"{self.covariance!r} + noise sigma2_eps",
            **({"as distance": ", ".join(self.covariance.similar)} if self.covariance.similar else {}),
            "solver": solver.name,
            "priors": "\n".join(
                f"{ordered.get(name, name)} ~ {describe(prior)}" for name, prior in self._priors.items()
            ),
        }

    def __repr__(self) -> str:
        return as_text(f"Model {self.name}", self._facts())

    def _repr_html_(self) -> str:
        return as_html(f"Model {self.name}", self._facts())


def check_sampling(sampler: str, seed: int | None, draws: int | None, min_ess: float) -> None:
    """Refuse sampling settings that make no sense."""
    if sampler not in SAMPLERS:
        raise InputError(f"There is no sampler {sampler!r}. Choose one of {', '.join(SAMPLERS)}.")
    for name, value, least in (("seed", seed, 0), ("draws", draws, 10)):
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise InputError(f"{name} is {value!r}. Give {least} or more, as a whole number.")
    if not (isinstance(min_ess, Real) and 1 <= min_ess < np.inf):
        raise InputError(f"min_ess is {min_ess!r}. Give 1 or more.")
