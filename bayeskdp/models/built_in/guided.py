"""The default model: Kdp takes its shape from Z, Zdr and the neighbouring rays, and its amount from the phase."""

import statespace
from bayeskdp.covariates import sets
from bayeskdp.models.built_in import phase, priors_named
from bayeskdp.models.radar_model import BuiltInModel, Traits
from statespace.parameters import GUIDED_DEFAULTS, GUIDED_PARAMETERS

MODEL = BuiltInModel(
    "guided",
    statespace.GUIDED,
    priors_named("guided_priors"),
    parameters=GUIDED_PARAMETERS,
    defaults=GUIDED_DEFAULTS,
    particles=phase.MODEL.particles,
    traits=Traits(sets.GUIDED, without_reflectivity=phase.MODEL),
)
