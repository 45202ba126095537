from ._filter import FractionalEstimates as FractionalEstimates
from ._presets import FILTERS as FILTERS
from ._presets import make_filter as make_filter
from ._system import FractionalSystem as FractionalSystem
from ._system import MultiTermNetwork as MultiTermNetwork
from ._three_block import ThreeBlockFilter as ThreeBlockFilter
from ._window import WindowFilter as WindowFilter
