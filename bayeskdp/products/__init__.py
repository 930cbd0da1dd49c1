"""From the posterior to the output fields."""
