"""Bayesian space-time kriging of air quality.

The names in `__all__` are the public interface. Each is imported on first use, so that the command line starts
at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from airkrige import plots as plots
    from airkrige.applications.assessment.files import save_assessment as save_assessment
    from airkrige.applications.maps.page import save_map_page as save_map_page
    from airkrige.applications.maps.results import zone_table as zone_table
    from airkrige.applications.maps.writing import save_map as save_map
    from airkrige.base.errors import ConvergenceWarning as ConvergenceWarning
    from airkrige.base.errors import DataWarning as DataWarning
    from airkrige.base.errors import FitError as FitError
    from airkrige.base.errors import InputError as InputError
    from airkrige.batch.run import run_batch as run_batch
    from airkrige.data.account import Account as Account
    from airkrige.data.datasets.catalogue import dataset_outline as dataset_outline
    from airkrige.data.network import split_stations as split_stations
    from airkrige.data.reading import load_dataset as load_dataset
    from airkrige.data.reading import read_network as read_network
    from airkrige.data.reading import read_sites as read_sites
    from airkrige.evaluation.compare import Comparison as Comparison
    from airkrige.evaluation.compare import compare as compare
    from airkrige.evaluation.report.explore import explore as explore
    from airkrige.evaluation.scoring.scores import score as score
    from airkrige.inference.fit import Fit as Fit
    from airkrige.inference.loading import load_fit as load_fit
    from airkrige.inference.model import Model as Model
    from airkrige.inference.stack import Stack as Stack
    from airkrige.law.rules import Rule as Rule
    from airkrige.models.covariance.algebra import power as power
    from airkrige.models.covariance.custom import Stationary as Stationary
    from airkrige.models.covariance.field import Field as Field
    from airkrige.models.covariance.gneiting import Gneiting as Gneiting

_HOMES = {
    "Account": "data.account",
    "Comparison": "evaluation.compare",
    "ConvergenceWarning": "base.errors",
    "DataWarning": "base.errors",
    "Field": "models.covariance.field",
    "Fit": "inference.fit",
    "FitError": "base.errors",
    "Gneiting": "models.covariance.gneiting",
    "InputError": "base.errors",
    "Model": "inference.model",
    "Rule": "law.rules",
    "Stack": "inference.stack",
    "Stationary": "models.covariance.custom",
    "compare": "evaluation.compare",
    "dataset_outline": "data.datasets.catalogue",
    "explore": "evaluation.report.explore",
    "load_dataset": "data.reading",
    "load_fit": "inference.loading",
    "power": "models.covariance.algebra",
    "read_network": "data.reading",
    "read_sites": "data.reading",
    "run_batch": "batch.run",
    "save_assessment": "applications.assessment.files",
    "save_map": "applications.maps.writing",
    "save_map_page": "applications.maps.page",
    "score": "evaluation.scoring.scores",
    "split_stations": "data.network",
    "zone_table": "applications.maps.results",
}

__all__ = ["plots"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("airkrige")
    if name == "plots":
        return import_module("airkrige.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'airkrige' has no attribute {name!r}")
    return getattr(import_module(f"airkrige.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
