from ._hardware import Actuator as Actuator
from ._hardware import Backend as Backend
from ._hardware import DataLost as DataLost
from ._plan import Plan as Plan
from ._rig import Rig as Rig
from ._settings import Settings as Settings
from ._settings import setting as setting
