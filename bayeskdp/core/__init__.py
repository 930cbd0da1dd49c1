"""What every stage shares: errors, options, constants of rain and the `Sweep` record."""
