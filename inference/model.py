"""`Model`: a covariance, a trend and priors on a network, ready to fit."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

import cloudpickle
import numpy as np
import xarray as xr
from annotated_types import Ge
from numpy.typing import ArrayLike

from airkrige.base.checking import checked
from airkrige.base.errors import ConvergenceWarning, InputError, warn
from airkrige.base.runtime.display import Displayed, Facts
from airkrige.data.coordinates.steps import DAY
from airkrige.data.network import check_network, time_step
from airkrige.data.transforms import LEARNT, check_transform
from airkrige.inference.censoring import Bounds
from airkrige.inference.fit import Fit
from airkrige.inference.fitter import Fitter, Sampling
from airkrige.inference.informing import Informed, InTurn, secondary_fit, secondary_model
from airkrige.inference.power import FIRST_TRANSFORM
from airkrige.inference.preparation import Setup, Specification
from airkrige.inference.sampling.limits import SAMPLERS, parse_budget
from airkrige.models.catalogue import MODELS, canonical_name, resolve
from airkrige.models.compat import import_pymc
from airkrige.models.covariance.terms import Covariance, Term
from airkrige.models.ops.solver import Cost
from airkrige.models.priors import check_free_of_scale, describe
from airkrige.models.similarity import check_similar, find_height

if TYPE_CHECKING:
    from airkrige.models.declaration import Declaration

_MinEss = Annotated[float, Ge(1)]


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
        A prior on a coefficient or a variance needs a fixed `transform`.
    mean
        A function of a dataset of sites. It is called inside the PyMC model, declares its own variables, and
        returns a (time, station) tensor to add to the trend. It needs a fixed `transform`, as a `Stationary` term does.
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
        "drop" fits without the readings that `Fit.suspects` lists, and counts them in a warning. "keep" fits them all.
        By default D and E drop them, and the others keep them.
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
        suspects: str | None = None,
        secondary: Any = None,
    ) -> None:
        self.name = name or (canonical_name(covariance) if isinstance(covariance, str) else "custom")
        adapts = isinstance(covariance, str) and MODELS[canonical_name(covariance)].adapts
        robust = isinstance(covariance, str) and canonical_name(covariance) in ("D", "E")
        drops_suspects = (
            robust if suspects is None else checked("suspects", suspects, Literal["keep", "drop"]) == "drop"
        )
        # The paper's priors are on the log scale.
        by_default = LEARNT if adapts and priors != "paper" else "log"
        chosen = check_transform(by_default if transform is None else transform)
        given = check_network(network)
        bounds = Bounds.of(given, chosen)
        network, notes = bounds.guessed(given), list[str]()
        bounds.check_share(network)
        if similar is None and adapts:
            similar = find_height(network)
            notes += [
                f"{each} was taken for a height, and counts as distance; `similar` changes that." for each in similar
            ]
        resolved = resolve(covariance, network.sizes["time"], time_step(network) / DAY)
        similar = resolved.similar if similar is None else check_similar(network, similar)
        self.covariance = Covariance(*resolved.terms, similar=similar)
        specification = Specification(self.name, self.covariance, trend, priors, mean, solver)
        setup = Setup.of(specification, network, FIRST_TRANSFORM if chosen == LEARNT else chosen)
        if chosen == LEARNT:
            check_free_of_scale(self.covariance, priors, mean is not None)
        for note in setup.problem.trend.notes:
            warn(note)
        fitter = Fitter(setup, given, notes, learns_power=chosen == LEARNT, drops_suspects=drops_suspects)
        self.secondary: Model | Fit | None = None
        if isinstance(secondary, Fit):
            self.secondary = secondary_fit(fitter, secondary)
            fitter = Informed(fitter, self.secondary)
        elif secondary is not None:
            self.secondary = first = secondary_model(fitter, secondary, partial(Model, covariance, transform=transform))
            fitter = InTurn(fitter, first._fitter)
        self._fitter: Fitter = fitter
        self.internal = fitter.setup

    @property
    def transform(self) -> str:
        """The scale on which the model is Gaussian, such as "power 0.18". Estimating a power takes a few seconds."""
        return (self._fitter.prepared() if self._fitter.learns_power else self.internal).problem.transform.name

    @property
    def network(self) -> xr.Dataset:
        """The readings that the model is fitted to. Finding suspects or drawing censored ones takes seconds."""
        return self._fitter.network

    @property
    def _declaration(self) -> "Declaration":
        return self._fitter.declaration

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
        return self._fitter.estimate(sampler)

    def log_likelihood(self, parameters: Mapping[str, float], beta: ArrayLike | None = None) -> float:
        """Return the exact log-likelihood of the transformed readings at fixed parameters.

        `beta` lists the trend's coefficients; without it they are integrated out under their normal priors.
        """
        problem = self._fitter.prepared().problem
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
        options = sampling_options(sampler, seed, draws, min_ess)
        sampling = Sampling(**options, cores=cores, progress=progress, budget=parse_budget(budget))
        return _with_warning(self._fitter.fit(sampling))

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
        checked("min_ess", min_ess, _MinEss)
        return _with_warning(self._fitter.adopt(idata, min_ess, sampled_here=False))

    def _facts(self) -> Facts:
        solver, trend = self.internal.problem.structure.solver, self.internal.problem.trend
        learns_power = self._fitter.learns_power
        ordered = {p.name: f"{p.name} - {p.above}" for p in self.covariance.parameters if p.above}
        priors = [f"{ordered.get(name, name)} ~ {describe(prior)}" for name, prior in self.internal.priors.items()]
        if learns_power or self._fitter.drops_suspects:
            priors.append("Defaults are rescaled to the readings as they are fitted; model.pymc has the final ones.")
        facts = {
            "data": f"{solver.readings:,} readings at {solver.stations} stations over {solver.days} steps",
            "transform": "a Box-Cox power, estimated from the readings" if learns_power else self.transform,
            "trend": " + ".join(trend.names + (["own mean"] if self.internal.specification.mean else [])) or "0",
            "covariance": f"{self.covariance!r} + noise sigma2_eps",
            **({"as distance": ", ".join(self.covariance.similar)} if self.covariance.similar else {}),
            **({"secondary": f"model {self.secondary.name}"} if self.secondary else {}),
            "solver": solver.name,
            "priors": "\n".join(priors),
        }
        return Facts(f"Model {self.name}", facts)


def _with_warning(fit: Fit) -> Fit:
    if fit.problems:
        warn(f"Model {fit.name} has not converged: {'; '.join(fit.problems)}.", ConvergenceWarning)
    return fit


def sampling_options(sampler: str, seed: int | None, draws: int | None, min_ess: float) -> dict[str, Any]:
    """Return these arguments of `Model.fit` once checked, with a random seed if none was given."""
    return {
        "sampler": checked("sampler", sampler, Literal[SAMPLERS]),
        "seed": secrets.randbelow(2**31) if seed is None else checked("seed", seed, Annotated[int, Ge(0)]),
        "draws": checked("draws", draws, Annotated[int, Ge(10)] | None),
        "min_ess": checked("min_ess", min_ess, _MinEss),
    }
