from ._identify import identify as identify
from ._linearize import Linearization as Linearization
from ._model import Model as Model
from ._model_file import load_model as load_model
from ._modes import Mode as Mode
from ._simulate import simulate as simulate
from ._stepper import Stepper as Stepper
