"""Why a gate's phase was not used, or its estimate should be doubted."""

import enum

import numpy as np

FLAG_TYPE = np.uint16


class Flag(enum.IntFlag):
    """The bits of ``KDP_FLAG``. Zero means that the gate's phase was used, and that the model fits it."""

    NO_PHASE = 1
    LOW_RHOHV = 2
    NOT_WEATHER = 4  # the next three, where they are set beside it, say what was seen instead
    INSTRUMENT_RAMP = 8
    NO_ESTIMATE = 16
    BIOLOGICAL = 32
    FOREIGN_PHASE = 64  # that this echo cannot have made: second trip, side lobes, clutter, wind farms
    INTERFERENCE = 128  # or a test signal
    UNEXPLAINED_STEP = 256  # Φdp changes here by more than the echo accounts for, and stays changed
    MISFIT = 512  # the phase departs from the model's forecast, so the intervals were widened
    NOT_MEASURED = 1024  # the radar could not have seen rain here, so a blank does not mean dry
