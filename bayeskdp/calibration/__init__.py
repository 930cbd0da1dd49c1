"""What the radar adds to its measurements: the biases of Z and Zdr, blockage, and the system phase.

Each scan is reduced to a few linear equations (`summary`), and one small NumPyro model joins them (`model`).
"""
