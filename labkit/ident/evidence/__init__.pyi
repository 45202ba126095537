from ._range import Excursion as Excursion
