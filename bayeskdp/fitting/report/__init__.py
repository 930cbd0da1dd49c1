"""What a fit tells its reader: the verdict and the page."""
