from ._server import StandInServer as StandInServer
