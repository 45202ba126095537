from .data import ReadOptions as ReadOptions
from .data import Recording as Recording
from .data import read as read
from .errors import Cancelled as Cancelled
from .errors import HardwareError as HardwareError
from .errors import InputError as InputError
from .errors import LabkitError as LabkitError
