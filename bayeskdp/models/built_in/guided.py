"""The default model: Kdp takes its shape from Z and Zdr, and its amount from the phase."""

import functools

import statespace
from bayeskdp.covariates.guided import GUIDED
from bayeskdp.models.built_in import phase, priors_named, usual_values
from bayeskdp.models.radar_model import BuiltInModel, Traits
from statespace.parameters import GUIDED_DEFAULTS, GUIDED_PARAMETERS

MODEL = BuiltInModel(
    "guided",
    statespace.GUIDED,
    priors_named("guided_priors"),
    parameters=GUIDED_PARAMETERS,
    defaults=GUIDED_DEFAULTS,
    particles=phase.MODEL.particles,
    traits=Traits(GUIDED, without_reflectivity=phase.MODEL, held=functools.partial(usual_values, "guided")),
)
