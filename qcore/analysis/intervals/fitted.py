"""The weights that ``python -m benchmarks.calibrate`` fitted. It writes this file."""

from qcore.analysis.intervals.widths import Weights

WEIGHTS = {
    # From 130 networks.
    "blocking": Weights(
        {
            "any": 0.015,
            "change": 0.41,
            "unrefined": 0.3,
            "rough": 0.18,
            "smooth": 0.42,
            "buffer": 0.045,
            "blocked": 0.18,
            "length": 0.033,
        },
        loss=0.35,
        flow=0.16,
    ),
    # From 54 networks.
    "closed fifiqueues": Weights(
        {
            "any": 0.35,
            "unrefined": 0.3,
            "rough": 0.58,
            "smooth": 0.0079,
            "critical": 0.072,
            "pool": 0.42,
        },
        loss=1,
        flow=0.23,
    ),
    # From 240 networks.
    "fifiqueues": Weights(
        {
            "any": 0.47,
            "correlated": 0.6,
            "long_tail": 0.0045,
            "overflow": 0.014,
            "rough": 0.0076,
            "bursty": 0.016,
            "smooth": 0.39,
        },
        loss=0.76,
    ),
    # From 45 networks.
    "marie": Weights(
        {
            "any": 0.01,
            "change": 2.8,
            "unrefined": 0.53,
            "rough": 0.07,
            "smooth": 0.029,
            "critical": 0.00064,
            "pool": 0.26,
        },
        loss=1,
        flow=0.1,
    ),
    # From 248 networks.
    "multiscale": Weights(
        {
            "fed": 0.01,
            "misfit": 0.05,
            "loop": 0.2,
            "change": 1.7,
            "unrefined": 0.3,
            "overflow": 0.0029,
            "rough": 0.02,
            "bursty": 0.023,
            "regular": 0.0068,
            "smooth": 0.22,
            "critical": 0.00039,
            "failures": 0.0096,
            "stand_in": 0.018,
            "long_tail": 0.0013,
            "pool": 0.14,
        },
        loss=0.97,
    ),
    # From 16 networks.
    "slotted": Weights(
        {
            "fed": 0.01,
            "misfit": 0.05,
            "loop": 0.2,
            "unrefined": 0.3,
            "rough": 0.00096,
            "bursty": 0.018,
            "regular": 0.00036,
            "smooth": 0.00058,
            "critical": 0.1,
        },
        loss=2.3,
    ),
}
