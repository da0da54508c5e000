"""The constants of multiscale with classes. Numbers in brackets are docs/class-analysis.md's.

Those marked *fitted* come from least squares on the errors in jobs and losses by class, over seeds
0 to 8 of benchmarks/class_networks.py and the corpus. The others were set by judgement.
"""

# ---- Dependence. More of each finds fainter ties, and costs time and memory.
# The sources of a family whose fluctuations are followed, and the most ties that it may have at a
# station for that (4).
MOST_ORIGINS = 4
MOST_RELATED = 200
# How far those ties are blurred, in standard deviations of the jobs' ages.
DECOHERENCE = 1.0
# How far back a shared station is looked for; and the blur, in mean delays since then (5). Fitted.
REUNION_HOPS = 3
PARTING = 0.65

# ---- The equivalent queue
# The regularity of the work at which the equivalent job is wholly the typical one (6). Fitted.
SMOOTHEST_WORK = 2.0
# A law is kept until a moment has moved by this share: digits against time.
LAW_DRIFT = 1e-3
# The most by which a station's rates may move once it has kept its answer in a restless loop.
MOST_SLACK = 0.01
# The frequency, in service rates, at which the streams are counted (7).
COPY_PACE = 0.05

# ---- Shares of the wait and the loss (8 to 10). All but the last are fitted.
# How much a buffer's ends shorten the queue's memory.
WALL = 6.7
# The part of that memory which decides a loss.
LOSS_MEMORY = 0.28
# How much more than in step with their size large bursts wait, and lose.
WAIT_CURVE = 0.6
LOSS_CURVE = 1.7
# The excess, in jobs, below which a slope comes from its prior.
FAINT_EXCESS = 0.15

# ---- What a full station holds (11). Fitted.
# The powers of a stage's loss and of its priority's wait, and the weight of the variance.
FULL_POWER = 0.7
QUEUE_POWER = 1.2
VARIANCE_WEIGHT = 0.35
# Not fitted: how many times shorter the services of preempting levels are before that counts.
REST_SLACK = 4.0

# ---- Priorities (12)
# A level with less than this share of the load above it is not found from a difference.
LEAST_LEVEL_LOAD = 0.02
# The weight of the lower levels' jobs in the places that the upper ones lose to them. Fitted.
PLACES_TAKEN = 3.0
# How fast losses make that difference doubtful. Fitted.
LOSSY_DIFFERENCE = 3.3
# The load beyond 1 at which upper levels wholly starve the lower ones.
STARVING_LOAD = 0.2

# ---- What leaves (14 to 18). Fitted.
# The blur among several servers, and under sharing or last come, first served.
OVERTAKING = 0.5
SHUFFLING = 0.25
# How bursty the arrivals must be for the gain to be read from the departures.
ATTRIBUTION = 0.04
# A stage's own bursts: how far they are cut, and stretched, and over what share of the memory.
OWN_CUT = 0.33
DRIFT = 0.8
DRIFT_MEMORY = 0.63
# How much more than its rate says a bursty stage takes of what the queue does to the sum.
BURST_SHARE = 1.6
# The powers by which c3 follows c2, and by which it favours a stage that dominates.
THIRD_POWER = 1.8
MAJOR_POWER = 0.6

# ---- Intervals (21)
# Decades of doubt for each decade of a loss beyond the simulated ones: at any inexact station; more
# at one that others feed or whose classes differ in service; and more if it is fed and constant.
FIRST_DECADE = 0.1
FED_DECADE = 0.15
SMOOTH_DECADE = 0.25
# The doubt wherever a trace reaches, and the factor on the variance of a class.
TRACE_DOUBT = 0.7
VARIANCE_DOUBT = 1.5
# The doubts in a wait and in a loss, where the networks used in design do not reach (22).
CIRCLE_DOUBT = 0.4, 1.3
LOOP_DOUBT = 0.45, 1.4
STARVED_DOUBT = 0.8, 0.6
SHUT_OUT_DOUBT = 2.5, 1.0
PERIODIC_DOUBT = 0.4, 0.4
SHARING_DOUBT = 0.0, 0.1
REORDERED_DOUBT = 0.45, 0.2
POOL_DOUBT = 0.0, 0.06
