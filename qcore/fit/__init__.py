"""From moments, time-scale profiles or samples to a process; making a process smaller."""

from qcore.fit.acyclic import coxian
from qcore.fit.decaying import exponential_autocovariance
from qcore.fit.erlang_mixtures import hyper_erlang
from qcore.fit.exponential_mixtures import hyperexponential
from qcore.fit.lumping import lumped
from qcore.fit.markovian import markovian_arrivals
from qcore.fit.moment_matching import moments
from qcore.fit.moment_sets import JointMoments
from qcore.fit.ranking import Ranking, rank
from qcore.fit.reduction import MomentFit, joint_moments
from qcore.fit.result import Fit
from qcore.fit.selection import automatic
from qcore.fit.slotted import MMBPFit, mmbp
from qcore.fit.tails import feldmann_whitt
from qcore.fit.trace_fit import time_scales

__all__ = [
    "Fit",
    "JointMoments",
    "MMBPFit",
    "MomentFit",
    "Ranking",
    "automatic",
    "coxian",
    "exponential_autocovariance",
    "feldmann_whitt",
    "hyper_erlang",
    "hyperexponential",
    "joint_moments",
    "lumped",
    "markovian_arrivals",
    "mmbp",
    "moments",
    "rank",
    "time_scales",
]
