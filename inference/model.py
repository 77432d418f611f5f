"""`Model`: a covariance, a trend and priors on a network, ready to fit."""

import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import asdict
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from airkrige.base.errors import ConvergenceWarning, FitError, InputError, collect_warnings, warn
from airkrige.base.names import listing
from airkrige.base.runtime.display import Displayed, Facts
from airkrige.base.runtime.progress import LONG, as_duration, pace, progress_bar
from airkrige.base.threads import thread_count
from airkrige.data.account import Account
from airkrige.data.network import check_network, screen
from airkrige.data.transforms import LEARNT, check_transform
from airkrige.inference.fit import Fit, secondary_groups, without_new_suspects
from airkrige.inference.power import FIRST_TRANSFORM
from airkrige.inference.prediction.derived import follows_its_prior
from airkrige.inference.prediction.posterior import Posterior, pooled
from airkrige.inference.prediction.widening import ALLOWED_CHANGE, choose_width, width_in_words
from airkrige.inference.preparation import Setup, Specification, prepare
from airkrige.inference.readings import raw_readings
from airkrige.inference.sampling.diagnostics import modes_in_words
from airkrige.inference.sampling.limits import SAMPLERS, Deadline, fit_cost, mode_seconds, parse_budget
from airkrige.inference.secondary import (
    called,
    check_overlap,
    covariate_name,
    in_a_note,
    secondary_network,
    warnings_about,
    with_covariate,
)
from airkrige.inference.storage import Record, package_versions
from airkrige.inference.suspects import DROPPED
from airkrige.models.catalogue import MODELS, canonical_name, resolve, restore
from airkrige.models.compat import import_pymc
from airkrige.models.covariance.terms import Covariance, Term
from airkrige.models.identifiability import check_identifiable
from airkrige.models.ops.composite import narrow_intervals
from airkrige.models.ops.solver import Cost
from airkrige.models.priors import describe
from airkrige.models.similarity import check_similar, find_height, in_words

if TYPE_CHECKING:
    from airkrige.models.declaration import Declaration


class Model(Displayed):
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
        A function of a dataset of sites. It is called inside the PyMC model, declares its own variables, and
        returns a (time, station) tensor to add to the trend.
    name
        What to call the model in tables and folders.
    solver
        "blocks", "kronecker", "kalman", "toeplitz" and "dense" are exact, and "exact" is the quickest of them.
        "composite" takes groups of stations as independent, and predicts from neighbourhoods. "auto" does either only
        on a large network.
    similar
        Fixed covariates that count as distance, each with a learnt scale, such as `["altitude"]`. By default E takes
        one that is plainly a height, and the others take none.
    suspects
        "keep", or "drop" to fit without the readings that `Fit.suspects` would list. They are counted in a warning.
    secondary
        A second pollutant that informs this one: its name in the files that the network was read from, a file or
        network of its own, or its `Fit`. It is fitted first, with the same covariance and trend and without its
        suspects, and is then a covariate that sites need not have.

    Attributes
    ----------
    secondary : Model, Fit or None
        The secondary's own model, or the fit that was given.
    internal
        For airkrige's own modules. It may change in any release.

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
        secondary: Any = None,
    ) -> None:
        asked_transform = transform
        self.name = name or (canonical_name(covariance) if isinstance(covariance, str) else "custom")
        adapts = isinstance(covariance, str) and MODELS[canonical_name(covariance)].adapts
        if suspects not in ("keep", "drop"):
            raise InputError(f"`suspects` is {suspects!r}. Choose keep or drop.")
        transform = check_transform((LEARNT if adapts else "log") if transform is None else transform)
        self._learns_power, self._drops_suspects = transform == LEARNT, suspects == "drop"
        self._given = check_network(network)
        network, self._notes = screen(self._given, transform), list[str]()
        if similar is None and adapts:
            similar = find_height(network)
            self._notes += [
                f"{each} was taken for a height, and counts as distance; `similar` changes that." for each in similar
            ]
        given = resolve(covariance)
        similar = given.similar if similar is None else check_similar(network, similar)
        self.covariance = Covariance(*given.terms, similar=similar)
        specification = Specification(self.name, self.covariance, trend, priors, mean, solver)
        self.secondary: Model | Fit | None = None
        self._secondary_name: str | None = None
        self.internal = Setup.of(specification, network, FIRST_TRANSFORM if self._learns_power else transform)
        self._cached: Setup | None = None
        for note in self.internal.problem.trend.notes:
            warn(note)
        if isinstance(secondary, Fit):
            self._check_secondary(secondary)
            with warnings_about(covariate_name(secondary.network, network)):
                is_screened = DROPPED in Account.of(secondary.network).set_aside
                secondary = secondary if is_screened else without_new_suspects(secondary)
            self._inform(secondary)
        elif secondary is not None:
            self.secondary = self._secondary_model(secondary, covariance, asked_transform)

    def _secondary_model(self, source: Any, covariance: Any, transform: str | float | None) -> "Model":
        """Return this model of the secondary pollutant, with the covariates that it has."""
        problem, specification = self.internal.problem, self.internal.specification
        readings = secondary_network(source, self._given)
        name = covariate_name(readings, self._given)
        check_overlap(self._given, readings, name)
        if specification.trend and (lacking := [each for each in problem.trend.covariates if each not in readings]):
            raise InputError(f"The {called(name)} lacks {listing(lacking)}, which `trend` uses. Add that to it.")
        with warnings_about(name):
            return Model(
                covariance,
                readings,
                trend=specification.trend,
                transform=transform,
                priors=specification.priors if isinstance(specification.priors, str) else "default",
                name=f"{self.name.removesuffix(f'+{name}')} of {name}",
                solver=specification.solver,
                similar=[each for each in self.covariance.similar if each in readings],
                suspects="drop",
            )

    def _check_secondary(self, given: Fit) -> None:
        """Refuse a fit that could not be saved with this model's, or predict at its sites."""
        record, network = given.internal.record, self._given
        shares_terms = record.terms == [term.definition() for term in self.covariance.terms]
        if given.secondary or record.own_mean or not (shares_terms or restore(record.terms)):
            raise InputError(
                "The fit that is given as `secondary` has a secondary, a mean or a covariance of its own, which "
                "cannot be saved with this model. Give its network instead."
            )
        if given.network.attrs["crs"] != network.attrs["crs"]:
            raise InputError(f"The `secondary` has another coordinate system. Read it with `crs={network.crs!r}`.")
        used = {*self.internal.problem.trend.covariates, *self.covariance.similar}
        if lacking := sorted({*given.internal.trend.covariates, *given.similar} - used):
            raise InputError(f"The `secondary` uses {listing(lacking)}, and this model does not. Add that to it.")
        check_overlap(network, given.network, covariate_name(given.network, network))

    def _inform(self, secondary: Fit) -> None:
        """Put the secondary in the trend of a model that has not been prepared."""
        problem, name = self.internal.problem, covariate_name(secondary.network, self._given)
        network = with_covariate(problem.network, name, secondary.internal.posterior)
        specification = self.internal.specification._replace(trend=f"{problem.trend.formula} + `{name}`")
        self.internal = Setup.of(specification, network, problem.transform.name)
        if name not in self.internal.problem.trend.names:
            raise InputError(f"The {called(name)} adds nothing to the covariates. Leave out `secondary`.")
        self.secondary, self._secondary_name = secondary, name
        self._notes = [*self._notes, in_a_note(self._given, secondary.network, name, secondary.transform)]

    def _prepared(self, cores: int | None = None) -> Setup:
        """Return the setup that is sampled. It takes seconds to make, so it is made on first use and kept."""
        if isinstance(self.secondary, Model):
            raise InputError(
                f"Model {self.name} depends on the fit of its secondary. Call `fit`, or fit model.secondary and give "
                "that fit to a new model as `secondary`."
            )
        if self._cached is None:
            self._cached = prepare(self.internal, self._learns_power, self._drops_suspects, cores)
        return self._cached

    @property
    def transform(self) -> str:
        """The scale on which the model is Gaussian, such as "power 0.18". Estimating a power takes a few seconds."""
        return (self._prepared() if self._learns_power else self.internal).problem.transform.name

    @property
    def network(self) -> xr.Dataset:
        """The readings that the model is fitted to. Finding suspects to drop takes a few seconds."""
        network = (self._prepared() if self._drops_suspects else self.internal).problem.network
        return network.drop_vars(self._secondary_name) if self._secondary_name else network

    @cached_property
    def _declaration(self) -> "Declaration":
        setup = self._prepared()
        import_pymc()
        from airkrige.models.declaration import Declaration

        return Declaration(setup.problem, setup.priors, setup.specification.mean)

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
        """Return the rough `seconds` on one core here, and bytes of `memory` that `fit(sampler=sampler)` will take."""
        structure, columns = self.internal.problem.structure, self.internal.problem.X.shape[2] + 1
        cost, searches = fit_cost(structure, columns, sampler), self._learns_power + self._drops_suspects
        first = self.secondary.estimate(sampler) if isinstance(self.secondary, Model) else Cost(0.0, 0.0)
        seconds = cost.seconds + searches * mode_seconds(structure, columns)
        return Cost(first.seconds + seconds * pace(), max(first.memory, cost.memory))

    def log_likelihood(self, parameters: Mapping[str, float], beta: ArrayLike | None = None) -> float:
        """Return the exact log-likelihood of the transformed readings at fixed parameters.

        `beta` lists the trend's coefficients; without it they are integrated out under their normal priors.
        """
        problem = self._prepared().problem
        if self.internal.specification.mean is not None:
            raise InputError("A model with its own mean has more parameters. Use model.pymc.compile_logp().")
        if missing := [name for name in self.covariance.names if name not in parameters]:
            raise InputError(f"Model {self.name} also needs values for {', '.join(missing)}.")
        prior = (
            self._declaration.normal_beta if beta is None else (np.ravel(beta).astype(float), np.zeros(np.size(beta)))
        )
        if prior is None or len(prior[0]) != len(problem.trend.names):
            raise InputError(f"Give `beta`, with a value for each of {', '.join(problem.trend.names)}.")
        return problem.log_likelihood(parameters, *prior)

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
            "nuts" is NUTS. A corrected fit that fails its check changes to "quick", unless that would take too long.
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
                f"Model {self.name} would take about {as_duration(seconds)}, and the budget is "
                f"{as_duration(allowed)}. Allow more time, or fit a cheaper model."
            )
        if isinstance(self.secondary, Model):
            return self._fit_in_turn(
                self.secondary,
                allowed,
                seed=seed,
                sampler=sampler,
                draws=draws,
                min_ess=min_ess,
                cores=cores,
                progress=progress,
            )
        check_identifiable(self.internal.problem)
        with progress_bar(f"Model {self.name}", progress) as bar:
            if seconds > LONG:
                bar.say(f"Model {self.name} will take about {as_duration(seconds)}.")
            import_pymc()
            from airkrige.inference.sampling.run import sample

            started = time.perf_counter()
            bar.stage("setting up")
            typical = self._prepared(cores).typical
            groups = sample(self._declaration, typical, sampler, draws, min_ess, seed, threads, bar, deadline)
        groups["sample_stats"].attrs["sampling_time"] = time.perf_counter() - started
        return self._adopt(groups, min_ess, sampled_here=True, cores=cores)

    def _fit_in_turn(self, secondary: "Model", allowed: float | None, **sampling: Any) -> Fit:
        """Fit the secondary and then the primary, each with its share of the time allowed."""
        share = secondary.estimate(sampling["sampler"]).seconds / self.estimate(sampling["sampler"]).seconds
        # The primary's own warning names the checks that the secondary failed.
        with (
            collect_warnings(ConvergenceWarning),
            warnings_about(covariate_name(secondary.internal.problem.network, self._given)),
        ):
            first = secondary.fit(**sampling, budget=allowed and allowed * share)
        informed = copy(self)
        informed._inform(first)
        return informed.fit(**sampling, budget=allowed and allowed * (1 - share))

    def from_idata(self, idata: Any, *, min_ess: float = 400) -> Fit:
        """Make an ordinary fit from draws of `pymc`, whoever sampled them, and check that they have converged.

        Parameters
        ----------
        idata
            ArviZ data, as from `pm.sample`, nutpie, `pm.fit(...).sample()` or `arviz.from_netcdf`. Draws of another
            model or network are refused. One chain cannot be checked, so its fit is marked as not converged.
            Coefficients that were drawn under another prior are used as drawn, with a warning.
        min_ess
            The bulk and tail effective sample size that every parameter must reach.

        Returns
        -------
        Fit
            The same as `fit` gives.
        """
        check_sampling("auto", None, None, min_ess)
        return self._adopt(idata, min_ess, sampled_here=False)

    def _adopt(self, idata: Any, min_ess: float, sampled_here: bool, cores: int | None = None) -> Fit:
        declaration, setup = self._declaration, self._prepared()
        problem, mean = setup.problem, setup.specification.mean
        from airkrige.inference.sampling.adoption import adopt

        posterior, stats, summary, problems = adopt(idata, declaration, self.name, min_ess)
        normal_beta, notes = declaration.integrable_beta(), problem.trend.notes + self._notes
        draws = Posterior(problem, pooled(posterior), normal_beta, mean)
        if not (sampled_here or follows_its_prior(draws, summary["ess_bulk"].min())):
            normal_beta = None
            notes.append(
                "The coefficients' draws do not follow from this model's priors: they came from another prior, or are "
                "approximate. Predictions use them as they were drawn."
            )
            warn(f"Model {self.name}: {notes[-1]}")
        if self._learns_power:
            notes.append(f"The Box-Cox power was estimated as {problem.transform.power:g}, and then held fixed.")
        for name, kappa in zip(self.covariance.similar, self.covariance.kappas, strict=True):
            notes.append(in_words(name, posterior[kappa].values, problem.network))
        if "mode" in stats:
            notes += modes_in_words(posterior[self.covariance.names], stats["mode"].values)
        if (parts := len(problem.structure.groups)) > 1:
            notes.append(narrow_intervals(parts))
        neighbours, change = (
            choose_width(draws, cores) if len(problem.neighbourhoods) > 1 else (problem.neighbours, 0.0)
        )
        if change:
            notes.append(width_in_words(neighbours, change))
        if change > ALLOWED_CHANGE:
            warn(f"Model {self.name}: {notes[-1]}")
        first = self.secondary if isinstance(self.secondary, Fit) else None
        problems += [f"in its secondary, {problem}" for problem in first.problems] if first else []
        record = Record(
            name=self.name,
            terms=[term.definition() for term in self.covariance.terms],
            covariance=repr(self.covariance),
            trend=problem.trend.formula,
            own_mean=mean is not None,
            transform=self.transform,
            prior_set=setup.prior_set,
            priors={name: describe(prior) for name, prior in setup.priors.items()},
            normal_beta=None if normal_beta is None else normal_beta.tolist(),
            solver=problem.structure.solver.name,
            largest_matrix=problem.structure.solver.largest_matrix(),
            sampler=str(stats.attrs["sampler"]),
            seed=int(stats.attrs["seed"]) if "seed" in stats.attrs else None,
            seconds=float(stats.attrs["sampling_time"]) + (first.seconds if first else 0.0),
            problems=problems,
            notes=notes,
            versions=package_versions(),
            similar=list(self.covariance.similar),
            neighbours=neighbours,
            neighbourhood_error=change,
            likelihood_error=float(stats.attrs.get("likelihood_error", 0.0)),
            secondary=self._secondary_name,
            secondary_record=asdict(first.internal.record) if first else None,
        )
        if problems:
            warn(f"Model {self.name} has not converged: {'; '.join(problems)}.", ConvergenceWarning)
        screened = self.internal.problem.network
        dropped = screened.value.notnull() & problem.network.value.isnull()
        groups = {
            "posterior": posterior,
            "sample_stats": stats,
            "observed_data": problem.observed_data(),
            "summary": summary.to_xarray(),
            "network": problem.network,
            "readings": raw_readings(self._given, screened, dropped.values),
            **(secondary_groups(first) if first else {}),
        }
        return Fit(record, groups, self.covariance, mean)

    def _facts(self) -> Facts:
        solver, trend = self.internal.problem.structure.solver, self.internal.problem.trend
        ordered = {p.name: f"{p.name} - {p.above}" for p in self.covariance.parameters if p.above}
        priors = [f"{ordered.get(name, name)} ~ {describe(prior)}" for name, prior in self.internal.priors.items()]
        if self._learns_power or self._drops_suspects:
            priors.append("Defaults are rescaled to the readings as they are fitted; model.pymc has the final ones.")
        facts = {
            "data": f"{solver.readings:,} readings at {solver.stations} stations over {solver.days} steps",
            "transform": "a Box-Cox power, estimated from the readings" if self._learns_power else self.transform,
            "trend": " + ".join(trend.names + (["own mean"] if self.internal.specification.mean else [])) or "0",
            "covariance": f"{self.covariance!r} + noise sigma2_eps",
            **({"as distance": ", ".join(self.covariance.similar)} if self.covariance.similar else {}),
            **({"secondary": f"model {self.secondary.name}"} if self.secondary else {}),
            "solver": solver.name,
            "priors": "\n".join(priors),
        }
        return Facts(f"Model {self.name}", facts)


def check_sampling(sampler: str, seed: int | None, draws: int | None, min_ess: float) -> None:
    """Refuse sampling settings that make no sense."""
    if sampler not in SAMPLERS:
        raise InputError(f"There is no sampler {sampler!r}. Choose one of {', '.join(SAMPLERS)}.")
    for name, value, least in (("seed", seed, 0), ("draws", draws, 10)):
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise InputError(f"`{name}` is {value!r}. Give {least} or more, as a whole number.")
    if not (isinstance(min_ess, Real) and 1 <= min_ess < np.inf):
        raise InputError(f"`min_ess` is {min_ess!r}. Give 1 or more.")
