"""The errors that labkit raises on purpose. Their messages are written for the user."""


class LabkitError(Exception):
    """Base of every error whose message is the whole story. Commands exit with status 1."""


class InputError(LabkitError, ValueError):
    """A file, setting or array that cannot be used. Commands exit with status 2."""


class HardwareError(LabkitError, RuntimeError):
    """A driver, device or link failed."""


class Cancelled(LabkitError):
    """Raised by a progress callback to stop the work that called it."""
