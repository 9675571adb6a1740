"""The two ways in which a run is refused or fails."""


class InputError(ValueError):
    """The input is wrong. The message names the place and the cause."""


class ComputationError(RuntimeError):
    """The input is valid, but the computation could not be carried out."""
