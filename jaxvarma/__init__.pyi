# The names that __init__.py imports on first use, for editors and type checkers.

from . import ahrabi as ahrabi
from . import datasets as datasets
from . import diagnostics as diagnostics
from . import plots as plots
from ._core.status import Status as Status
from .api import fit as fit
from .api import fit_batch as fit_batch
from .api import select as select
from .api import select_batch as select_batch
from .backtesting import backtest as backtest
from .filters.prediction import PredictionErrors as PredictionErrors
from .filters.prediction import prediction_errors as prediction_errors
from .filters.smoother import Smoothed as Smoothed
from .filters.smoother import smooth as smooth
from .inference.hypotheses import ChiSquared as ChiSquared
from .likelihood.api import loglik as loglik
from .likelihood.api import score as score
from .likelihood.compare import compare as compare
from .likelihood.information.forward import observation_scores as observation_scores
from .likelihood.missing import estimate_missing as estimate_missing
from .models.arma.model import ARIMA as ARIMA
from .models.arma.model import VARMA as VARMA
from .models.base import Model as Model
from .models.custom import Custom as Custom
from .models.priors import Minnesota as Minnesota
from .models.structural import Structural as Structural
from .optimize.steps import em_step as em_step
from .optimize.steps import newton_step as newton_step
from .optimize.steps import scoring_step as scoring_step
from .process.conversion import to_state_space as to_state_space
from .process.params import Params as Params
from .process.simulate import simulate as simulate
from .process.statespace import StateSpace as StateSpace
from .process.transforms import Transform as Transform
from .results.backtest import Backtest as Backtest
from .results.components import Components as Components
from .results.fit import Fit as Fit
from .results.forecast import Forecast as Forecast
from .results.loading import load as load
from .results.selection import Candidates as Candidates
from .results.selection import Selection as Selection
from .results.selection import Selections as Selections
from .results.summary import Summary as Summary
from .tables.fourier import fourier as fourier

__version__: str
