"""The model of Li, Cui, Zhang and Wu (2017), with its variances learned."""

import statespace
from bayeskdp.models.built_in import priors_named
from bayeskdp.models.radar_model import BuiltInModel, Traits
from statespace.parameters import PAPER_PARAMETERS

MODEL = BuiltInModel(
    "paper",
    statespace.PAPER_NONNEGATIVE,
    priors_named("paper_priors"),
    parameters=PAPER_PARAMETERS,
    traits=Traits(misfit_advice="The guided and phase models allow for uneven and correlated noise; try one of them."),
)
