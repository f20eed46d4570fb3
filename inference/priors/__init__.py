"""The table of calibrations. Each is one file here and one line below."""

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.priors.adaptive import Adaptive
from calsolve.inference.priors.effective_dof import EffectiveDof
from calsolve.inference.priors.energy import Energy
from calsolve.inference.priors.joint_scale import JointScale
from calsolve.inference.priors.log_scale import LogScale
from calsolve.inference.priors.lookahead import Lookahead
from calsolve.inference.priors.null_scale import NullScale
from calsolve.inference.priors.probes import Probes
from calsolve.inference.priors.radau import Radau
from calsolve.inference.priors.rank import Rank
from calsolve.inference.priors.regression import Regression
from calsolve.inference.priors.spectral import Spectral

CALIBRATIONS: dict[str, type[Calibration]] = {
    "probes": Probes,
    "null_scale": NullScale,
    "joint_scale": JointScale,
    "energy": Energy,
    "spectral": Spectral,
    "lookahead": Lookahead,
    "log_scale": LogScale,
    "effective_dof": EffectiveDof,
    "rank": Rank,
    "regression": Regression,
    "radau": Radau,
    "adaptive": Adaptive,
}
