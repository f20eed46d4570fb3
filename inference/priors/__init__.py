"""The table of calibrations. Each is one file here and one line below."""

from calsolve.inference.calibration import Calibration
from calsolve.inference.priors.energy import Energy
from calsolve.inference.priors.joint_scale import JointScale
from calsolve.inference.priors.lookahead import Lookahead
from calsolve.inference.priors.null_scale import NullScale

CALIBRATIONS: dict[str, type[Calibration]] = {
    "null_scale": NullScale,
    "joint_scale": JointScale,
    "energy": Energy,
    "lookahead": Lookahead,
}
