"""The errors that lindflow raises."""


class LindflowError(Exception):
    """Base class of every error that lindflow raises on purpose."""


class ModelError(LindflowError, ValueError):
    """An argument or a file does not describe a valid model or question."""


class NotUniqueError(LindflowError):
    """Some modes never reach a reservoir, so the long-time state depends on the initial one."""


class NotGaussianError(LindflowError):
    """The quantity is known for Gaussian states only, and this state is not Gaussian."""


class AccuracyError(LindflowError):
    """No available method could reach the requested accuracy."""


class TooLargeError(LindflowError):
    """The job would not fit in memory, or would run for hours."""


class UnstableError(LindflowError):
    """Gain or pairing makes a mode grow, so there is no steady state. `evolve` still works."""
