"""The errors that the toolbox raises. Every message names a cause and a remedy."""


class LMIDesignError(Exception):
    """Base class of every error that the toolbox raises on purpose."""


class PlantError(LMIDesignError, ValueError):
    """The plant is malformed, or breaks an assumption of the method."""


class ArgumentError(LMIDesignError, ValueError):
    """An argument other than the plant is out of range, or does not suit the method."""


class FileError(LMIDesignError, ValueError):
    """A file cannot be read or written."""


class NumericalError(LMIDesignError):
    """Double precision is not enough for a result that can be trusted."""


class VerificationError(LMIDesignError):
    """A design's matrices do not bear out one of its claims."""


class InfeasibleError(LMIDesignError):
    """No design meets the request.

    Attributes
    ----------
    proved
        True when a bound shows that none exists, False when the search found none.
    relax_factor
        A factor on ``max_injection_rms`` at which a design was found, if one was.
    """

    def __init__(
        self, message: str, proved: bool = False, relax_factor: float | None = None
    ) -> None:
        super().__init__(message)
        self.proved = proved
        self.relax_factor = relax_factor


class NoPathError(InfeasibleError, PlantError):
    """No input reaches any output, so no injected signal can show in the residual."""
