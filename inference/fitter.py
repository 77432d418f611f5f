"""Fitting one pollutant: preparing its setup, sampling it, and recording the draws as a `Fit`."""

import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from airkrige.base.errors import FitError, warn
from airkrige.base.importing import collecting_seldom
from airkrige.base.runtime.progress import LONG, as_duration, pace, progress_bar
from airkrige.base.threads import thread_count, thread_map
from airkrige.data.transforms import LEARNT
from airkrige.inference.censoring import Bounds
from airkrige.inference.fit import Fit, calibrated
from airkrige.inference.prediction.derived import follows_its_prior
from airkrige.inference.prediction.posterior import Posterior, pooled
from airkrige.inference.preparation import Setup, prepare
from airkrige.inference.readings import raw_readings
from airkrige.inference.sampling.diagnostics import modes_in_words, scalars, summarise
from airkrige.inference.sampling.limits import Deadline, fit_cost, mode_seconds
from airkrige.inference.storage import Record, package_versions
from airkrige.models.compat import import_pymc
from airkrige.models.identifiability import check_identifiable
from airkrige.models.ops.solver import Cost
from airkrige.models.priors import describe
from airkrige.models.sandwich import widened
from airkrige.models.similarity import in_words

if TYPE_CHECKING:
    from airkrige.models.declaration import Declaration

_WIDENED = "widened_by_sandwich"


class Sampling(NamedTuple):
    """The arguments of `Model.fit`, once checked. The `budget` is in seconds."""

    seed: int
    sampler: str
    draws: int | None
    min_ess: float
    cores: int | None
    progress: bool
    budget: float | None


@dataclass(eq=False)
class Fitter:
    """A `setup` on the network `given`, with a guess at each censored reading. `notes` go into its fits."""

    setup: Setup
    given: xr.Dataset
    notes: list[str]
    learns_power: bool
    drops_suspects: bool
    _prepared: Setup | None = field(default=None, init=False)

    @property
    def name(self) -> str:
        return self.setup.specification.name

    @cached_property
    def _bounds(self) -> Bounds:
        return Bounds.of(self.given, LEARNT if self.learns_power else self.setup.problem.transform.name)

    def prepared(self, cores: int | None = None) -> Setup:
        """Return the setup that is sampled. It takes seconds to make, so it is made on first use and kept."""
        if self._prepared is None:
            with thread_map(thread_count(cores, np.inf)):
                self._prepared = prepare(self.setup, self.learns_power, self.drops_suspects, self._bounds, cores)
        return self._prepared

    @property
    def network(self) -> xr.Dataset:
        """The readings that are fitted."""
        return (self.prepared() if self.drops_suspects or self._bounds.cells.any() else self.setup).problem.network

    @cached_property
    def declaration(self) -> "Declaration":
        setup = self.prepared()
        import_pymc()
        from airkrige.models.declaration import Declaration

        return Declaration(setup.problem, setup.priors, setup.specification.mean)

    def estimate(self, sampler: str) -> Cost:
        """Return the seconds on one core here, and the memory."""
        structure, columns = self.setup.problem.structure, self.setup.problem.X.shape[2] + 1
        seconds, memory = fit_cost(structure, columns, sampler, self.setup.size)
        preparing = (self.learns_power or self.drops_suspects) * mode_seconds(structure, columns)
        return Cost((seconds + preparing) * pace(), memory)

    def check_budget(self, sampling: Sampling) -> tuple[int, float]:
        """Return the threads to use and the seconds that they will take. Refuse a fit far beyond the budget."""
        threads = thread_count(sampling.cores, self.setup.problem.structure.solver.cost().seconds)
        seconds = self.estimate(sampling.sampler).seconds / (1 if sampling.sampler == "nuts" else threads)
        if sampling.budget and seconds > 2 * sampling.budget:
            raise FitError(
                f"Model {self.name} would take about {as_duration(seconds)}, and the budget is "
                f"{as_duration(sampling.budget)}. Allow more time, or fit a cheaper model."
            )
        return threads, seconds

    @collecting_seldom()
    def fit(self, sampling: Sampling) -> Fit:
        """Sample the posterior. The checks that failed are in the fit's `problems`, and the caller warns of them."""
        seed, sampler, draws, min_ess, cores, progress, budget = sampling
        deadline = Deadline(budget)
        threads, seconds = self.check_budget(sampling)
        check_identifiable(self.setup.problem)
        with progress_bar(f"Model {self.name}", progress) as bar:
            if seconds > LONG:
                bar.say(f"Model {self.name} will take about {as_duration(seconds)}.")
            import_pymc()
            from airkrige.inference.sampling.run import sample

            started = time.perf_counter()
            bar.stage("setting up")
            typical, scouted = (setup := self.prepared(cores)).typical, setup.scouted
            groups = sample(self.declaration, typical, sampler, draws, min_ess, seed, threads, bar, deadline, scouted)
        groups["sample_stats"].attrs["sampling_time"] = time.perf_counter() - started
        return self.adopt(groups, min_ess, sampled_here=True, cores=cores)

    def adopt(self, idata: Any, min_ess: float, sampled_here: bool, cores: int | None = None) -> Fit:
        """Check draws of the declared model, and make a fit of them."""
        declaration, setup = self.declaration, self.prepared()
        problem, covariance, mean = setup.problem, setup.specification.covariance, setup.specification.mean
        from airkrige.inference.sampling.adoption import adopt

        posterior, stats, summary, problems = adopt(idata, declaration, self.name, min_ess)
        normal_beta, notes = declaration.integrable_beta(), problem.trend.notes + self.notes
        draws = Posterior(problem, pooled(posterior), normal_beta, mean)
        # Draws that come back from a fit's `idata` were widened once already.
        is_widened = _WIDENED in stats.attrs
        if not (sampled_here or is_widened or follows_its_prior(draws, summary["ess_bulk"].min())):
            normal_beta = None
            notes.append(
                "The coefficients' draws do not follow from this model's priors: they came from another prior, or are "
                "approximate. Predictions use them as they were drawn."
            )
            warn(f"Model {self.name}: {notes[-1]}")
        if self.learns_power:
            notes.append(f"The Box-Cox power was estimated as {problem.transform.power:g}, and then held fixed.")
        for name, kappa in zip(covariance.similar, covariance.kappas, strict=True):
            notes.append(in_words(name, posterior[kappa].values, problem.network))
        if "mode" in stats:
            notes += modes_in_words(posterior[covariance.names], stats["mode"].values)
        if (parts := len(problem.structure.groups)) > 1:
            notes.append(f"The likelihood takes {parts} groups of stations as independent. Intervals allow for that.")
            if not is_widened:
                posterior, stats = widened(posterior, problem, stats.get("mode")), stats.assign_attrs({_WIDENED: 1})
                summary = summarise(dict(scalars(posterior)))
        record = Record(
            name=self.name,
            terms=[term.definition() for term in covariance.terms],
            covariance=repr(covariance),
            trend=problem.trend.formula,
            own_mean=mean is not None,
            transform=problem.transform.name,
            prior_set=setup.prior_set,
            priors={name: describe(prior) for name, prior in setup.priors.items()},
            normal_beta=None if normal_beta is None else normal_beta.tolist(),
            solver=problem.structure.solver.name,
            largest_matrix=problem.structure.solver.largest_matrix(),
            sampler=str(stats.attrs["sampler"]),
            seed=int(stats.attrs["seed"]) if "seed" in stats.attrs else None,
            seconds=float(stats.attrs["sampling_time"]),
            problems=problems,
            notes=notes,
            versions=package_versions(),
            similar=list(covariance.similar),
            neighbours=problem.neighbours,
            likelihood_error=float(stats.attrs.get("likelihood_error", 0.0)),
        )
        dropped = self.setup.problem.network.value.notnull() & problem.network.value.isnull()
        groups = {
            "posterior": posterior,
            "sample_stats": stats,
            "observed_data": problem.observed_data(),
            "summary": summary.to_xarray(),
            "network": problem.network,
            "readings": raw_readings(self.given, problem.network, dropped.values, setup.suspects),
        }
        return calibrated(Fit(record, groups, covariance, mean), cores)
