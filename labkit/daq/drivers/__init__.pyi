from ._daqmx import DaqmxBackend as DaqmxBackend
from ._fpga import FpgaBackend as FpgaBackend
from ._replay import ReplayBackend as ReplayBackend
from ._scpi import ScpiActuator as ScpiActuator
