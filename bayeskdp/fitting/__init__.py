"""From scans to `RadarParams`, with the posterior and a report on it."""

from bayeskdp.core.siblings import require

require("inference")
