from ._gather import gather as gather
from ._options import ReadOptions as ReadOptions
from ._read import read as read
from ._recording import Recording as Recording
from ._resample import resample as resample
from ._segments import segments as segments
from ._write import write_csv as write_csv
