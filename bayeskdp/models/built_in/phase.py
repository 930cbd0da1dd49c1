"""The model that takes the shape of Kdp from the phase of the surrounding rays, and nothing from Z."""

import functools

import statespace
from bayeskdp.covariates.phase import PHASE
from bayeskdp.models.built_in import priors_named, usual_values
from bayeskdp.models.radar_model import BuiltInModel, Traits
from statespace.parameters import PHASE_DEFAULTS, PHASE_PARAMETERS

MODEL = BuiltInModel(
    "phase",
    statespace.PHASE,
    priors_named("phase_priors"),
    parameters=PHASE_PARAMETERS,
    defaults=PHASE_DEFAULTS,
    # With this many that look ahead, Monte Carlo error adds a few percent to the error of Kdp.
    particles=statespace.ParticleSettings(count=256, steered=True),
    traits=Traits(PHASE, held=functools.partial(usual_values, "phase")),
)
