"""The error and the warning that bayeskdp raises on purpose."""


class InputError(ValueError):
    """A file, array or option that cannot be used. The message names it and the cause."""


class RadarWarning(UserWarning):
    """A result was produced, but on an assumption or a fall-back that the user should know of."""
