"""What the beam holds: the melting layer of a volume, and the shares of rain, hail, melting snow and ice."""
