# The public interface. lazy-loader reads this list, as type checkers do.

from . import plots as plots
from .applications.assessment.files import save_assessment as save_assessment
from .applications.assessment.measured import assess_stations as assess_stations
from .applications.maps.page import save_map_page as save_map_page
from .applications.maps.results import zone_table as zone_table
from .applications.maps.writing import save_map as save_map
from .applications.trends.analysis import trends as trends
from .applications.trends.page import save_trends as save_trends
from .base.errors import ConvergenceWarning as ConvergenceWarning
from .base.errors import DataWarning as DataWarning
from .base.errors import FitError as FitError
from .base.errors import InputError as InputError
from .batch.run import run_batch as run_batch
from .data.account import Account as Account
from .data.datasets.catalogue import dataset_outline as dataset_outline
from .data.network import split_stations as split_stations
from .data.reading import load_dataset as load_dataset
from .data.reading import read_network as read_network
from .data.reading import read_sites as read_sites
from .evaluation.compare import Comparison as Comparison
from .evaluation.compare import compare as compare
from .evaluation.report.explore import explore as explore
from .evaluation.scoring.scores import score as score
from .inference.fit import Fit as Fit
from .inference.loading import load_fit as load_fit
from .inference.model import Model as Model
from .inference.stack import Stack as Stack
from .law.rules import Rule as Rule
from .models.covariance.algebra import power as power
from .models.covariance.custom import Stationary as Stationary
from .models.covariance.field import Field as Field
from .models.covariance.gneiting import Gneiting as Gneiting

__version__: str
