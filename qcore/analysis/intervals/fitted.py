"""The weights that ``python -m benchmarks.calibrate`` fitted. It writes this file."""

from qcore.analysis.intervals.widths import Weights

WEIGHTS = {
    # From 130 networks.
    "blocking": Weights(
        {
            "any": 0.016,
            "change": 0.4,
            "unrefined": 0.3,
            "rough": 0.18,
            "smooth": 0.42,
            "buffer": 0.045,
            "blocked": 0.17,
            "length": 0.033,
        },
        loss={"doubt": 0.34, "change": 0.009},
        flow=0.16,
    ),
    # From 54 networks.
    "closed fifiqueues": Weights(
        {
            "any": 0.35,
            "unrefined": 0.3,
            "rough": 0.58,
            "smooth": 0.008,
            "critical": 0.072,
            "pool": 0.42,
        },
        loss={"doubt": 1},
        flow=0.23,
    ),
    # From 285 networks.
    "fifiqueues": Weights(
        {
            "any": 0.44,
            "correlated": 0.6,
            "long_tail": 0.0041,
            "overflow": 0.41,
            "rough": 0.0065,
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
            "critical": 0.00063,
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
            "change": 1.8,
            "unrefined": 0.3,
            "overflow": 0.0036,
            "rough": 0.018,
            "bursty": 0.023,
            "regular": 0.0044,
            "smooth": 0.21,
            "smooth_pool": 1,
            "critical": 0.00058,
            "failures": 0.0096,
            "stand_in": 0.029,
            "long_tail": 0.0014,
            "pool": 0.12,
        },
        loss={"doubt": 0.81, "misfit": 0.72, "loop": 0.65, "change": 0.011},
    ),
    # From 16 networks.
    "slotted": Weights(
        {
            "fed": 0.01,
            "misfit": 0.05,
            "loop": 0.2,
            "unrefined": 0.3,
            "rough": 0.00093,
            "bursty": 0.018,
            "regular": 0.00037,
            "smooth": 0.00059,
            "critical": 0.1,
        },
        loss={"doubt": 2.3},
    ),
}
