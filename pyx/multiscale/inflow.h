/* From the stream that reaches a station to the process that it is solved for. Numbers in
   brackets are the equations of docs/multiscale.md. */
#ifndef QCORE_INFLOW_H
#define QCORE_INFLOW_H

#include "multiscale/carried_traffic.h"
#include "multiscale/dependence.h"
#include "multiscale/interpolation.h"

#define QC_ORDER (QC_MODES + 1)
/* A window is padded to whole groups of SIMD lanes; it has one lane spare for s = 0. */
#define QC_GROWTH QC_LANES

typedef struct {
    double speed, mean, scv; /* the rate of all servers, and a job's service */
    double room;             /* the places in which the queue can wander */
    double top;              /* where on the grid its window starts */
    double accepted;         /* the share of its arrivals, at the last visit */
    int outlets;
    int primary;             /* the station whose overflow it takes most of, or -1 */
    double overflow_share;
    qc_neighbourhood near;
} qc_station;

typedef struct {
    int size, window, modes;
    const double *grid;
    double step; /* the logarithm of the ratio of neighbouring frequencies */
    double ceiling, floor; /* no window reaches beyond these places on the grid */
    double tol;
    qc_station *stations;
    qc_response *responses;
} qc_network;

typedef struct {
    int station;
    double rate;
    const double *profile; /* NULL if the stream is Poisson */
    int first;             /* the window's place on the grid */
    double relaxation;
    double upper, lower; /* the window's edges on the grid */
    double within_burst; /* the chance that an extra job comes beside another (25) */
    double negative;     /* the share of the chain's probabilities that are below zero */
    double feedback; /* the share of departures that is taken to return at once */
    double loop_gain; /* the share that returns in the end */
    qc_target target;
    int order, has_carried;
    double misfit, D0[QC_ORDER * QC_ORDER], D1[QC_ORDER * QC_ORDER];
    double carried[QC_ORDER * QC_ORDER], carried_cross[QC_POINTS * (QC_POINTS + 1)];
} qc_inflow;

/* The time in which the queue's random walk crosses the range that it keeps to (6). */
static double qc_relaxation_time(const qc_network *network, const qc_station *station,
                                 const qc_inflow *in) {
    const double load = in->rate / station->speed, origin = log(network->grid[0] / station->speed);
    double services = QC_FIRST_RELAXATION, index = 1;
    for (int step = 0; step < QC_RELAXATION_STEPS; step++) {
        const double position = (origin + log(services)) / network->step;
        if (in->profile)
            index = 1 + 2 * qc_interpolate(in->profile, network->size, position) / in->rate;
        const double spread = load * qc_max(index, QC_LEAST_DISPERSION) + station->scv;
        services = 1 / ((1 - load) * (1 - load) / spread +
                        QC_BOUNDARY_WEIGHT * spread / station->room / station->room);
    }
    return (qc_max(services, QC_LEAST_RELAXATION) - 1) / station->speed + station->mean;
}

/* From 0 to 1, how far the stream has bursts that are faster than the window's upper edge. */
static double qc_bursts_above(const qc_network *network, const qc_inflow *in, double edge) {
    if (!in->profile) return 0;
    const double c2 = qc_interpolate(in->profile, network->size, edge + 1);
    const double strong = qc_ramp((2 * c2 / in->rate / QC_BURST_EXCESS - 1) / 2);
    if (!strong) return 0;
    const double next = qc_max(qc_interpolate(in->profile, network->size, edge + 2), c2);
    return strong * qc_ramp((c2 / next - QC_BURST_SHARE) / QC_BURST_SHARE_RANGE);
}

/* The same for fluctuations, of the stream or of the queue, that are slower than its lower edge. */
static double qc_fluctuations_below(const qc_network *network, const qc_inflow *in, double edge) {
    const double frequency = network->grid[0] * exp((1 - edge) * network->step);
    const double queue = qc_ramp((frequency * in->relaxation / QC_SLOW_ENOUGH - 1) / 2);
    if (!in->profile) return queue;
    const double c2 = qc_interpolate(in->profile, network->size, edge - 1);
    const double rise = c2 - qc_interpolate(in->profile, network->size, edge - 2);
    const double stream = qc_ramp((rise / (in->rate / 2 + fabs(c2)) / QC_FLAT_RISE - 1) / 2);
    return queue + stream - queue * stream;
}

/* The window grows to take in bursts above it, and slow fluctuations below it (7). Its edges move
   continuously, and a point comes in gradually, so that nothing jumps. */
static void qc_choose_window(const qc_network *network, const qc_station *station, qc_inflow *in) {
    in->target.bursts = qc_bursts_above(network, in, station->top);
    const double upper =
        qc_max(station->top - QC_UPWARD_GROWTH * in->target.bursts, network->ceiling);
    double lower = station->top + network->window, need = 1;
    const double last_edge = qc_min(network->floor, upper + QC_POINTS - 1);
    for (int k = 0; k < QC_POINTS / QC_GROWTH && need > 0 && lower < last_edge; k++) {
        need *= qc_fluctuations_below(network, in, lower);
        lower = qc_min(lower + QC_GROWTH * need, last_edge);
    }
    const int first = (int)(upper + 1), points = (int)ceil(lower - 1e-9) - first;
    const int count = points / QC_GROWTH * QC_GROWTH + QC_GROWTH - 1;
    in->first = first + count <= network->size ? first : network->size - count;
    in->upper = upper, in->lower = lower, in->target.count = count;
}

/* The stream on the window, with the weight that each frequency has for this queue (7): a bell
   near its relaxation rate, over a floor that falls away on the slow side. */
QCORE_CLONES static void qc_read_stream(const qc_network *network, qc_inflow *in) {
    const qc_station *station = network->stations + in->station;
    qc_target *t = &in->target;
    qc_choose_window(network, station, in);
    const double position = log(network->grid[0] / station->speed / QC_BURST_PACE) / network->step;
    const double c2 = in->profile ? qc_interpolate(in->profile, network->size, position) : 0;
    const double mates = qc_max(2 * c2 / in->rate, 0);
    in->within_burst = mates / (1 + mates) * qc_ramp(mates / QC_LARGE_BURST);
    const int n = t->count, first = in->first;
    const double height = log(network->grid[first] * in->relaxation / QC_BELL_CENTRE);
    t->rate = in->rate, t->tol = network->tol, t->lowest = in->lower - 1 - first;
    /* From one frequency to the next, the bell and the floor change by factors. */
    const double step = network->step, curvature = 1 / (QC_BELL_WIDTH * QC_BELL_WIDTH);
    const double slowing = exp(-curvature * step * step), sinking = exp(-QC_SLOW_POWER * step);
    double bell = exp(-curvature * height * height / 2), slow = exp(QC_SLOW_POWER * height);
    double rise = exp(curvature * step * (height - step / 2));
    for (int i = 0; i < n; i++, bell *= rise, rise *= slowing, slow *= sinking) {
        const double least = height > i * step ? QC_FAST_FLOOR : QC_SLOW_FLOOR * slow;
        t->presence[i] = qc_ramp(qc_min(first + i - in->upper, in->lower - first - i));
        t->importance[i] = (bell + (1 - bell) * least) * (t->presence[i] + 1e-14);
    }
    qc_copy(n, network->grid + first, t->frequency);
    if (!in->profile) {
        qc_zero(n, t->c2), qc_zero(n * n, t->c3);
        return;
    }
    qc_copy(n, in->profile + first, t->c2);
    for (int i = 0; i < n; i++)
        qc_copy(n, in->profile + network->size * (first + i + 1) + first, t->c3 + i * n);
}

/* Adds a short time to every time scale of a stream with fast bursts (7). The queue cannot tell the
   difference, and all that is faster becomes one mode, which a fit can hold soundly. */
static void qc_slow_bursts(const qc_network *network, const qc_station *station, qc_target *t) {
    if (!t->bursts) return;
    const int n = t->count;
    double kept[QC_POINTS], place[QC_POINTS], given[QC_POINTS], half[QC_POINTS * QC_POINTS];
    const double top = network->grid[0] * exp(-station->top * network->step);
    const double pace = QC_SLOWED_BURSTS * top / QC_WINDOW_TOP;
    memcpy(given, t->c2, n * sizeof(double));
    for (int i = 0; i < n; i++) {
        kept[i] = 1 / (1 + t->bursts * t->frequency[i] / pace);
        place[i] = i - log(kept[i]) / network->step;
        t->c2[i] = kept[i] * qc_interpolate(given, n, place[i]);
    }
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            half[i * n + j] = kept[j] * qc_interpolate(t->c3 + i * n, n, place[j]);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            t->c3[i * n + j] = kept[i] * qc_spline(half + j, n, n, place[i]);
}

static int qc_allow_for_dependence(const qc_network *network, const qc_station *station,
                                   qc_inflow *in) {
    qc_target *t = &in->target;
    const int n = t->count;
    double returning[QC_POINTS] = {0}, cubed[QC_POINTS];
    qc_scratch scratch;
    double *u = qc_reserve(&scratch, 2 * (size_t)station->near.stations * qc_width(n));
    if (!u) return QC_NO_MEMORY;
    in->loop_gain = qc_correct_dependence(&station->near, network->responses, network->size,
                                          in->first, u, t, returning);
    qc_release(&scratch, QC_OK);
    if (!(returning[n - 1] > 0)) return QC_OK;
    /* Jobs that come back before the queue has relaxed might as well never have left. The rest of
       the loop amplifies the fluctuations that come from elsewhere (12). */
    const double position = log(t->frequency[0] * in->relaxation / QC_QUICK_RETURN) / network->step;
    const double *gain = network->responses[in->station].gains + in->first;
    in->feedback = qc_min(qc_max(qc_interpolate(returning, n, position), 0), 1);
    t->rate *= 1 - in->feedback * station->accepted;
    for (int i = 0; i < n; i++) {
        const double factor = (1 - in->feedback * gain[i]) /
                              qc_max(1 - returning[i] * gain[i], QC_LEAST_RETURN_DIFFERENCE);
        t->c2[i] *= factor * factor;
        cubed[i] = factor * sqrt(factor);
    }
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) t->c3[i * n + j] *= cubed[i] * cubed[j];
    return QC_OK;
}

/* Fits the target (13 to 21). A `caution` up to 1 is the least shrinkage; from there to 2 the modes
   fade away, the weakest first, and leave a Poisson process. */
static void qc_fit_inflow(const qc_network *network, double caution, qc_inflow *in) {
    const qc_station *station = network->stations + in->station;
    qc_target *t = &in->target;
    qc_modes m;
    double shrinkage = -1;
    qc_slow_bursts(network, station, t);
    /* Corrections can take the dispersion below zero, which counts towards the misfit. */
    double impossible = 0;
    for (int i = 0; i < t->count; i++) {
        impossible = qc_max(-t->importance[i] * (1 + 2 * t->c2[i] / t->rate), impossible);
        t->c2[i] = qc_max(t->c2[i], -0.4999 * t->rate);
    }
    for (int most = caution < 2 ? network->modes : 0; most > 0 && shrinkage < 0; most--)
        if (!qc_fit_modes(t, most, qc_max(caution - 1, 0), &m))
            shrinkage = qc_stabilise_fit(t, &m), most = m.modes;
    if (shrinkage < 0) m.modes = 0, m.rate = t->rate;
    qc_matrices(&m, 1 - (1 - qc_max(shrinkage, 0)) * qc_max(1 - caution, 0), in->D0, in->D1);
    qc_read_third(&m, in->D1);
    in->order = m.modes + 1, in->misfit = qc_replace_by_fit(t, &m) + impossible;
    if (m.modes && station->primary >= 0 && network->responses[station->primary].outlets > 1)
        in->has_carried = !qc_fit_carried(t, &m, network->responses[station->primary].profiles,
                                          network->size, in->first, station->overflow_share,
                                          in->carried, in->carried_cross);
}

/* From the inflow's first three fields to its target, `corrected` for dependence or not. */
static int qc_set_target(const qc_network *network, int corrected, qc_inflow *in) {
    const qc_station *station = network->stations + in->station;
    in->relaxation = qc_relaxation_time(network, station, in);
    qc_read_stream(network, in);
    return corrected && station->near.links ? qc_allow_for_dependence(network, station, in) : QC_OK;
}

/* Keeps the fit, but runs its clock at the pace of a new rate. */
static void qc_rescale_inflow(const qc_network *network, qc_inflow *in) {
    const double rate = in->rate * (1 - in->feedback * network->stations[in->station].accepted);
    qc_scale(in->order * in->order, rate / in->target.rate, in->D0);
    qc_scale(in->order * in->order, rate / in->target.rate, in->D1);
    in->target.rate = rate;
}

#endif
