/* Every tuned constant of the multiscale method, for C and for Python, with what it trades.
   Numbers in brackets are the equations of docs/multiscale.md.

   How they were chosen: none is derived. They were set by trial, on some 600 random networks from
   benchmarks/random_networks.py and with the corpus in view, and were scored together on networks
   that had no part in that (docs/methods.md). The trials were not kept, so no value is known to be
   the best. Where more is on record, "Chosen:" says so; otherwise the trade is read from the
   formula, and has not been measured for that constant alone. Guards against rounding, overflow and
   division by zero are not tuned, and stay where they act. */
#ifndef QCORE_MULTISCALE_CONSTANTS_H
#define QCORE_MULTISCALE_CONSTANTS_H

/* ---- Effort: time against accuracy. The fields are described in grid.py.
   Chosen: deep queues need up to seven modes. A window is one less than a multiple of QC_GROWTH.
   A signed law has an odd number of states, which keeps its far tail of one sign. With 5
   instead of 3, the fabrics of the field corpus gained 0.06% and took twice as long. */
typedef struct {
    double ratio;
    int window, modes, server_states;
    double server_work;
    int law_states;
} qc_effort;
static const qc_effort QC_EFFORTS[3] = {
    {4.5, 7, 3, 3, 1e5, 3}, {3.0, 11, 7, 6, 3e6, 3}, {3.0, 15, 8, 20, 3e8, 5}};

/* ---- The grid (5). A wider one sees more time scales; a stream's size is its length squared. */
/* A station's window starts below this multiple of its servers' rate. */
#define QC_WINDOW_TOP 10.0
/* It reaches up to this multiple of the rate within a source's bursts. */
#define QC_FAST_BURSTS 10.0
/* A queue of n places, counted up to the second, mixes at the first times its speed over n^2. */
#define QC_QUEUE_MIXING 10.0
#define QC_MOST_PLACES 1000
/* The grid ends this far below the slowest mixing rate, but adds at most so many points for it. */
#define QC_SLOW_MARGIN 100.0
#define QC_MOST_SLOW_POINTS 16
/* A source must mix at this multiple of the lowest frequency. More alters slow sources more; less
   lets their profiles run off the grid. */
#define QC_LEAST_MIXING 30.0

/* ---- The relaxation time (6). It places the weights, and the cut between quick and slow
   returns. */
/* The first guess, in services, which is also a station's delay before its first visit; and the
   steps from there. More steps come closer to the fixed point, and cost time. */
#define QC_FIRST_RELAXATION 10.0
#define QC_RELAXATION_STEPS 5
/* The weight of the buffer's ends against the drift. More shortens the time of a full-load
   queue. */
#define QC_BOUNDARY_WEIGHT 4.0
/* The least time, in services. Less moves an idle station's weights to scales within a service. */
#define QC_LEAST_RELAXATION 3.0
/* The least index of dispersion that anything is scaled by (6, 14). Less lets a very regular
   stream claim more of the fit. */
#define QC_LEAST_DISPERSION 0.1

/* ---- The window and its weights (7). A wider window or a flatter weight spreads the few modes
   over scales that this queue hardly feels; a narrower one misses scales that it does. */
/* It grows upwards, by up to so many points, as its top has from once to three times this excess
   dispersion, and as c2 there rises through this range of shares of the next point's. */
#define QC_UPWARD_GROWTH 4.0
#define QC_BURST_EXCESS 0.05
#define QC_BURST_SHARE 0.6
#define QC_BURST_SHARE_RANGE 0.2
/* Such bursts are slowed to this multiple of the servers' rate. More is truer to a long queue, and
   leaves the fit more time scales to hold. Chosen: from 15, 30 and 60, on 72 bursty networks. */
#define QC_SLOWED_BURSTS 60.0
/* It grows downwards until the dispersion rises by less than this share in a step, and the
   frequency times the relaxation time is below the second; in full from three times either. */
#define QC_FLAT_RISE 0.05
#define QC_SLOW_ENOUGH 0.05
/* The bell's centre, in relaxation rates, and its width in the logarithm of the frequency. */
#define QC_BELL_CENTRE 2.0
#define QC_BELL_WIDTH 2.6
/* The floor on its fast side; that on its slow side, and the power of s by which that falls. */
#define QC_FAST_FLOOR 0.3
#define QC_SLOW_FLOOR 0.04
#define QC_SLOW_POWER 0.3

/* ---- Dependence (8 to 12) */
/* A neighbourhood follows the inlets of so many stations beyond the direct senders, holds so many
   links for each inlet and so many more, and leaves out paths that carry less than this share.
   More finds fainter and farther forks; the bounds keep a visit's cost apart from the network's
   size. */
#define QC_MORE_STATIONS 24
#define QC_LINKS_PER_INLET 4
#define QC_MORE_LINKS 96
#define QC_FAINTEST_PATH 0.01
/* The most sweeps for the path gains, which stop at `tol`: digits against time. */
#define QC_PATH_SWEEPS 100
/* A return gain counts in full up to the first, and from there falls to the second at a gain of 1.
   More is truer to the linear theory, but lets a tight loop feed on that theory's errors.
   Chosen: on 60 random central-server models, whose errors docs/methods.md gives. */
#define QC_WHOLE_RETURN 0.76
#define QC_TIGHTEST_RETURN 0.6
/* What returns at this many relaxation rates counts as returning at once. Less puts more of a loop
   into the chain, which is exact for quick returns; more leaves it to the linear response. */
#define QC_QUICK_RETURN 0.7
/* The least 1 - L H, which bounds a loop's amplification at the price of understating it. */
#define QC_LEAST_RETURN_DIFFERENCE 1e-3

/* ---- The fit (13 to 21). Each ridge gives up closeness for smaller coefficients, and so for a
   process that is sound beyond the third order. */
/* Of the expansion (14). Chosen: with the hardening against stiff and deep models. */
#define QC_EXPANSION_RIDGE 2e-6
/* The slack of a point that leaves the window (14). Derived: it is what the other poles leave
   unexplained of the last one at a ratio of 3, so the point's influence is its presence. */
#define QC_EDGE_SLACK 0.064
/* A mode weaker than this is dropped, and it is tapered up to 1 + QC_TAPER times that (16). Less
   keeps more modes and costs time; a longer taper is smoother in the rates, and fits less well. */
#define QC_WEAKEST_MODE 2e-3
#define QC_TAPER 3
/* Extra decay of a tapered mode, and of every mode in units of the window's lowest frequency.
   More keeps modes from lingering where the fit is blind, and biases the slow end. */
#define QC_TAPER_DAMPING 0.5
#define QC_WINDOW_DAMPING 1e-3
/* Of c (17): for all modes, for weak ones, and for tapered ones. */
#define QC_COMMON_RIDGE 1e-3
#define QC_SECOND_RIDGE 4e-6
#define QC_TAPER_RIDGE 0.01
/* Of the prior (18). Less draws mild streams towards a renewal process too, and lets results ripple
   more. Chosen: from 1e-5 to 1, on the corpus, 24 bursty networks and scans of six rates. */
#define QC_PRIOR_RIDGE 0.03
/* Of N (18): its least value, its growth with the residual, its cap, and the further factor that
   stability may ask for. Chosen: a large negative rate in a weak mode spoils loss probabilities,
   and the firmer ridge is against that. */
#define QC_THIRD_RIDGE 1e-3
#define QC_RIDGE_PER_RESIDUAL 0.4
#define QC_MOST_THIRD_RIDGE 0.03
#define QC_MOST_STIFFENING 10.0
/* The z at which the counts' generating function should, and must, decay (19), and by what margin.
   A smaller z or a larger margin rejects more unsound fits, and gives up more of c3. Independent
   bursts always have a margin of 1. Chosen: errors hardly depend on it, and 0.6 is smoother than
   0.05. */
#define QC_FAR_TILT 0
#define QC_NEAR_TILT 0.8
#define QC_DECAY_MARGIN 0.6
/* The remedies set in when it fails with the modes slowed to the first share of their rates, and
   are whole when it fails at the second. A wider range is smoother, and cures less exactly. */
#define QC_LEAST_PACE 0.7
#define QC_MOST_PACE 1.5
/* The shortfall is bisected to this times the square of `tol`: steps against time. */
#define QC_BISECTION_TOL 1e4
/* A fit whose chain has more than this share of negative probability is made more cautious, by at
   most these steps. Less falls back on cruder fits more often; smaller steps keep more of the fit,
   and solve the chain more often. */
#define QC_MOST_NEGATIVE 0.01
static const double QC_CAUTION_STEPS[9] = {0.15, 0.25, 0.6, 0.2, 0.2, 0.2, 0.2, 0.2, 2};

/* ---- The station's chain (22 to 25) */
/* Up to this capacity one chain gives the measures and the streams. Its cost grows with its
   length; the exact solvers that take over have a larger fixed cost. */
#define QC_SHORT_CHAIN 128
/* A longer queue's streams come from the levels that hold all but this times `tol` of its busy
   time, or lacking a chain from so many standard deviations above the mean; but from no more
   levels, or entries, than these. More describes slow fluctuations better, and costs time and
   memory. */
#define QC_UNSEEN_MASS 0.01
#define QC_DEPTH_DEVIATIONS 15.0
#define QC_LONGEST_CHAIN 100000
#define QC_MOST_CHAIN_ENTRIES 1000000
/* A chain is costly from this share of those bounds on, some 10 ms. It is then cut to this share of
   its levels, which leaves out the same power of the unseen mass; and a loop solves it again only
   when the queue's depth has drifted by this share. All three trade digits for time. */
#define QC_COSTLY_CHAIN 0.05
#define QC_COSTLY_DEPTH 0.5
#define QC_DEPTH_DRIFT 0.02
/* A station with more servers passes its streams on as a delay (29), which is cruder and
   quicker. */
#define QC_MOST_SERVERS 2000
/* A lone source is not fitted if a level then has at most so many states: exactness against
   time. */
#define QC_WIDEST_LEVEL 96
/* Such a source and one smooth server get their measures from a law of so many states. A loss below
   the second must be that of two states fewer, within the third in its logarithm. They are those of
   `solve_queue`, which takes over otherwise. */
#define QC_FINE_STATES 11
#define QC_SURE_LOSS 1e-3
#define QC_AGREED_LOSS 0.3
/* The rates of three phases side by side, over the mean of the law's own; and the most that their
   weights and rates of fresh starts may sum to in size. They change only rounding errors. */
static const double QC_SIDE_RATES[3] = {0.2, 1, 3};
#define QC_SIDE_SPREAD 50.0
/* The least product of the law's three decay rates, each over their mean. A rate far below the
   others would come out as a small difference of the phases' own. A constant has 2.2. */
#define QC_SIDE_LEAST_PRODUCT 0.1
/* From this `tol` on, the highest frequencies of a small station are solved in single precision, as
   long as a bound on their rounding errors is within the second times `tol`. More slack is quicker
   on stiffer stations. Chosen: on the generated networks, the worst error was 1/20 of that
   limit. */
#define QC_SINGLE_TOL 1e-4
#define QC_SINGLE_SLACK 10.0

/* ---- Overflow and bursts (25, 30) */
/* The chance that an extra overflowing job comes within a burst. Such traffic varies in the size of
   its bursts more than in their number; at 0 the job would mostly find the secondary station
   idle. */
#define QC_WITHIN_BURST 0.8
/* At any station that chance rises to 1 - 1 / I as the excess dispersion I - 1, at the first
   multiple of its servers' rate, reaches the second. Chosen: on 24 pools with batches. */
#define QC_BURST_PACE 10.0
#define QC_LARGE_BURST 5.0
/* The ridge of the carried traffic's rates, and that for tapered modes. */
#define QC_CARRIED_RIDGE 1e-2
#define QC_CARRIED_TAPER 0.3

/* ---- Batches (41). These were set once, from the errors that each side of the blend must have. */
/* Batches stop counting as instants when the servers finish, while one comes, this share of what
   finds room: the first, and the second more if most of a batch is refused. */
#define QC_LEAST_LONGEST_BATCH 0.05
#define QC_LONGEST_BATCH 0.5
/* They stop counting as whole behind a station with this loss, or where this share of the arrivals
   are jobs that come back late. */
#define QC_BROKEN_BATCH 0.1
#define QC_SLOW_RETURN 0.2
/* The most sources that a stream keeps apart, and the most phases that several may have
   together. */
#define QC_MOST_BATCH_SOURCES 8
#define QC_MOST_BATCH_PHASES 16
/* A short chain takes its own source's batches job by job, in up to so many phases, and so many
   times faster than anything else happens. More is closer, and makes a larger or stiffer chain. */
#define QC_MOST_UNROLLED 48
#define QC_BATCH_SPEED 1e4

/* ---- The floor of a loss probability (32). The tail is read between two masses, where a fit is
   sound, and is continued so much steeper and so much lower. A higher floor hides more of a fit's
   swings below zero, and overrides more sound answers. */
#define QC_TAIL_FROM 3e-2
#define QC_TAIL_TO 1e-3
#define QC_TAIL_STEEPENING 1.5
#define QC_TAIL_DISCOUNT 0.1

/* ---- Loops (34) */
/* The weight of a change in log dispersion against one in rate, which a queue feels much more.
   More settles the shapes further, and takes more sweeps. */
#define QC_SHAPE_WEIGHT 0.05
/* The least index whose logarithm is taken, and the factor by which an extrapolation may change
   one. Looser bounds leap further, and overshoot more. */
#define QC_LEAST_LOGGED_DISPERSION 0.01
#define QC_LONGEST_LEAP 2.0
/* The first sweeps of a loop fit at most so many modes. That changes the path to its solution, and
   not the solution. Chosen: among eight schedules, by the time of 15 networks with loops. */
#define QC_ROUGH_SWEEPS 2
static const int QC_ROUGH_MODES[QC_ROUGH_SWEEPS] = {2, 4};
/* After so many visits a station keeps its fit, and only the rates settle. More lets slow loops
   settle in full; fewer ends sooner those that flip between two fits. */
#define QC_FREE_VISITS 25
/* A plain station is not solved again while its target stays within this share of `tol`. More saves
   visits, and leaves more unsettled. Chosen: from 0.25, 0.5 and 1, on two networks of 1,000
   stations. It saves 5% and 32% of their solves, and leaves mean numbers within 6 `tol`. */
#define QC_STANDING 0.5

/* ---- Warnings: missed errors against false alarms */
/* How many times longer than its chain a queue may be. */
#define QC_MOST_DEPTH_RATIO 4.0

#endif
