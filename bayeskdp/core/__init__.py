"""What every stage shares: errors, options and the `Sweep` record."""
