"""The model of a whole sweep: from its rain and the radar's biases to the measured Z, Zdr and phase.

`forward` is the model, on the blocks that `echo` picks. `fit` finds what all blocks share from the cleaned phase alone,
with `evidence` and `blockage`. `attenuation` and `rate` then run the same model with the posterior Kdp.
"""
