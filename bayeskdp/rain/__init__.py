"""The model of a whole sweep: from its rain and the radar's biases to the measured Z, Zdr and phase."""
