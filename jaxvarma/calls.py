"""The engine's functions of a process and data, which here take a table as well."""

from .filters import prediction, simulation, smoother
from .inference import information as matrices
from .likelihood import api, missing
from .likelihood import compare as comparison
from .likelihood.information import forward
from .optimize import steps
from .tables.door import takes_tables

loglik = takes_tables(api.loglik, __name__)
score = takes_tables(api.score, __name__)
compare = takes_tables(comparison.compare, __name__)
observation_scores = takes_tables(forward.observation_scores, __name__)
information = takes_tables(matrices.information, __name__)
estimate_missing = takes_tables(missing.estimate_missing, __name__)

filter = takes_tables(api.filter, __name__)
prediction_errors = takes_tables(prediction.prediction_errors, __name__)
smooth = takes_tables(smoother.smooth, __name__)
simulation_smoother = takes_tables(simulation.simulation_smoother, __name__)

scoring_step = takes_tables(steps.scoring_step, __name__)
newton_step = takes_tables(steps.newton_step, __name__)
em_step = takes_tables(steps.em_step, __name__)
