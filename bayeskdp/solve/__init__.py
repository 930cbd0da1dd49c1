"""From a clean sweep and parameters to its posterior."""
