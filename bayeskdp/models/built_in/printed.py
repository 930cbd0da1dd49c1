"""The paper's algorithm as printed: its own numbers, forward only, and multinomial resampling at every gate."""

import statespace
from bayeskdp.models.built_in import paper
from bayeskdp.models.radar_model import BLIND_PARTICLES, BuiltInModel, Traits
from statespace.parameters import PRINTED_PARAMETERS

MODEL = BuiltInModel(
    "printed",
    statespace.PAPER_AS_PRINTED,
    {},
    parameters=PRINTED_PARAMETERS,
    particles=statespace.ParticleSettings(count=BLIND_PARTICLES, resampling="multinomial", threshold=1, steered=False),
    traits=Traits(smooth=False, stands_for=paper.MODEL),
)
