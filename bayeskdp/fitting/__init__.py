"""From scans to `RadarParams`, with the posterior and a report on it."""
