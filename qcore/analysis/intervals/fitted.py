"""The weights that ``python -m benchmarks.calibrate`` fitted. It writes this file."""

from qcore.analysis.intervals.widths import Weights

WEIGHTS = {
    # From 130 networks.
    "blocking": Weights(
        {
            "any": 0.016,
            "change": 0.4,
            "unrefined": 0.3,
            "rough": 0.17,
            "smooth": 0.42,
            "buffer": 0.046,
            "blocked": 0.15,
            "length": 0.036,
        },
        loss={"doubt": 0.35, "change": 0.009},
        flow=0.13,
    ),
    # From 54 networks.
    "closed fifiqueues": Weights(
        {
            "any": 0.35,
            "unrefined": 0.3,
            "rough": 0.58,
            "smooth": 0.0081,
            "critical": 0.074,
            "pool": 0.42,
        },
        loss={"doubt": 1},
        flow=0.23,
    ),
    # From 285 networks.
    "fifiqueues": Weights(
        {
            "any": 0.43,
            "correlated": 0.59,
            "long_tail": 0.004,
            "overflow": 0.42,
            "rough": 0.0068,
            "bursty": 0.011,
            "smooth": 0.43,
        },
        loss={"doubt": 0.74},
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
        loss={"doubt": 1},
        flow=0.1,
    ),
    # From 308 networks.
    "multiscale": Weights(
        {
            "fed": 0.01,
            "misfit": 0.05,
            "loop": 0.2,
            "change": 1.9,
            "unrefined": 0.3,
            "overflow": 0.0034,
            "rough": 0.015,
            "bursty": 0.024,
            "regular": 0.0024,
            "smooth": 0.23,
            "smooth_pool": 0.94,
            "critical": 0.00052,
            "failures": 0.0098,
            "stand_in": 0.044,
            "long_tail": 0.0017,
            "pool": 0.1,
        },
        loss={"doubt": 0.79, "misfit": 0.67, "loop": 0.72, "change": 0.012},
    ),
    # From 16 networks.
    "slotted": Weights(
        {
            "fed": 0.01,
            "misfit": 0.05,
            "loop": 0.2,
            "unrefined": 0.3,
            "rough": 0.00095,
            "bursty": 0.018,
            "regular": 0.00037,
            "smooth": 0.00059,
            "critical": 0.1,
        },
        loss={"doubt": 2.3},
    ),
}
