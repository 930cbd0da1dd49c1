"""From measured moments to the unfolded phase of the gates that saw weather."""
