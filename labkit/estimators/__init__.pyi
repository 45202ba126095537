from . import fractional as fractional
from ._estimator import Estimator as Estimator
from ._results import Estimates as Estimates
from ._results import InnovationTest as InnovationTest
