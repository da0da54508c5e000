/* From the stream that reaches a station to the process that it is solved for. Numbers in
   brackets are the equations of docs/multiscale.md. */
#ifndef QCORE_INFLOW_H
#define QCORE_INFLOW_H

#include "multiscale/carried_traffic.h"
#include "multiscale/dependence.h"

#define QC_ORDER (QC_MODES + 1)
/* A window grows by whole groups of SIMD lanes; it has one lane spare for s = 0. */
#define QC_GROWTH 4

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
    qc_station *stations;
    qc_response *responses;
} qc_network;

typedef struct {
    int station;
    double rate;
    const double *profile; /* NULL if the stream is Poisson */
    int first;             /* the window's place on the grid */
    double relaxation;
    double feedback; /* the share of departures that is taken to return at once */
    double loop_gain; /* the share that returns in the end */
    qc_target target;
    int order, has_carried;
    double misfit, D0[QC_ORDER * QC_ORDER], D1[QC_ORDER * QC_ORDER];
    double carried[QC_ORDER * QC_ORDER], carried_cross[QC_POINTS * (QC_POINTS + 1)];
} qc_inflow;

static double qc_interpolate(const double *values, int count, double position) {
    position = fmin(fmax(position, 0), count - 1.000001);
    const int below = (int)position;
    return values[below] + (position - below) * (values[below + 1] - values[below]);
}

/* The time in which the queue's random walk crosses the range that it keeps to (6). */
static double qc_relaxation_time(const qc_network *network, const qc_station *station,
                                 const qc_inflow *in) {
    const double load = in->rate / station->speed, origin = log(network->grid[0] / station->speed);
    double services = QC_FIRST_RELAXATION, index = 1;
    for (int step = 0; step < QC_RELAXATION_STEPS; step++) {
        const double position = (origin + log(services)) / network->step;
        if (in->profile)
            index = 1 + 2 * qc_interpolate(in->profile, network->size, position) / in->rate;
        const double spread = load * fmax(index, QC_LEAST_DISPERSION) + station->scv;
        services = 1 / ((1 - load) * (1 - load) / spread +
                        QC_BOUNDARY_WEIGHT * spread / station->room / station->room);
    }
    return (fmax(services, QC_LEAST_RELAXATION) - 1) / station->speed + station->mean;
}

/* The window grows to take in bursts above it, and slow fluctuations below it (7). */
static void qc_choose_window(const qc_network *network, const qc_station *station, qc_inflow *in) {
    const double *c2 = in->profile, half = in->rate / 2;
    int first = (int)station->top + 1, last = first + network->window - 1;
    for (int grown = 0; c2 && first >= QC_GROWTH && grown < QC_MOST_UPWARD_GROWTHS;
         grown++, first -= QC_GROWTH)
        if (c2[first] < QC_BURST_EXCESS * half || c2[first] < QC_BURST_SHARE * c2[first + 1]) break;
    for (; last + QC_GROWTH < network->size && last - first + QC_GROWTH + 1 < QC_POINTS;
         last += QC_GROWTH) {
        const int flat = !c2 || c2[last] - c2[last - 1] < QC_FLAT_RISE * (half + fabs(c2[last]));
        if (flat && network->grid[last] * in->relaxation < QC_SLOW_ENOUGH) break;
    }
    in->first = first, in->target.count = last - first + 1;
}

static double qc_ramp(double x) { return x * x * (3 - 2 * x) + 1e-9; }

/* The stream on the window, with the weight that each frequency has for this queue (7): a bell
   near its relaxation rate, over a floor that falls away on the slow side. */
static void qc_read_target(const qc_network *network, const qc_station *station, qc_inflow *in) {
    qc_target *t = &in->target;
    const int n = t->count, first = in->first;
    const double height = log(network->grid[first] * in->relaxation / QC_BELL_CENTRE);
    t->rate = in->rate;
    for (int i = 0; i < n; i++) {
        t->frequency[i] = network->grid[first + i];
        t->c2[i] = in->profile ? in->profile[first + i] : 0;
        for (int j = 0; j < n; j++)
            t->c3[i * n + j] =
                in->profile ? in->profile[network->size * (first + i + 1) + first + j] : 0;
        const double z = height - i * network->step;
        const double bell = exp(-z * z / (2 * QC_BELL_WIDTH * QC_BELL_WIDTH));
        const double least = z > 0 ? QC_FAST_FLOOR : QC_SLOW_FLOOR * exp(QC_SLOW_POWER * z);
        t->importance[i] = bell + (1 - bell) * least;
    }
    /* The two ends fade, so that nothing jumps when a rate moves the window along the grid. */
    const double between = station->top - (int)station->top;
    t->importance[0] *= qc_ramp(1 - between);
    t->importance[n - 1] *= qc_ramp(between);
}

static int qc_allow_for_dependence(const qc_network *network, const qc_station *station,
                                   qc_inflow *in) {
    qc_target *t = &in->target;
    const int n = t->count;
    double returning[QC_POINTS] = {0}, cubed[QC_POINTS];
    double *scratch = (double *)malloc(2 * station->near.stations * n * sizeof(double));
    if (!scratch) return QC_NO_MEMORY;
    in->loop_gain = qc_correct_dependence(&station->near, network->responses, network->size,
                                          in->first, scratch, t, returning);
    free(scratch);
    if (!(returning[n - 1] > 0)) return QC_OK;
    /* Jobs that come back before the queue has relaxed might as well never have left. The rest of
       the loop amplifies the fluctuations that come from elsewhere (12). */
    const double position = log(t->frequency[0] * in->relaxation / QC_QUICK_RETURN) / network->step;
    const double *gain = network->responses[in->station].gains + in->first;
    in->feedback = fmin(qc_interpolate(returning, n, position), 1);
    t->rate *= 1 - in->feedback * station->accepted;
    for (int i = 0; i < n; i++) {
        const double factor = (1 - in->feedback * gain[i]) /
                              fmax(1 - returning[i] * gain[i], QC_LEAST_RETURN_DIFFERENCE);
        t->c2[i] *= factor * factor;
        cubed[i] = factor * sqrt(factor);
    }
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) t->c3[i * n + j] *= cubed[i] * cubed[j];
    return QC_OK;
}

/* Fits the target (13 to 21). Each further attempt is shrunk more, or has fewer modes; in the end
   it is Poisson. */
static void qc_fit_inflow(const qc_network *network, int attempt, qc_inflow *in) {
    const qc_station *station = network->stations + in->station;
    qc_target *t = &in->target;
    qc_modes m;
    double shrinkage = -1;
    /* Corrections can take the dispersion below zero, which counts towards the misfit. */
    double impossible = 0;
    for (int i = 0; i < t->count; i++) {
        impossible = fmax(impossible, -t->importance[i] * (1 + 2 * t->c2[i] / t->rate));
        t->c2[i] = fmax(t->c2[i], -0.4999 * t->rate);
    }
    for (int most = network->modes - attempt / QC_SHRINKAGE_STEPS; most > 0 && shrinkage < 0; most--)
        if (!qc_fit_modes(t, most, &m)) shrinkage = qc_stabilise_fit(t, &m), most = m.modes;
    if (shrinkage < 0) m.modes = 0, m.rate = t->rate;
    qc_matrices(&m, fmax(shrinkage, QC_SHRINKAGES[attempt % QC_SHRINKAGE_STEPS]), in->D0, in->D1);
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
    qc_choose_window(network, station, in);
    qc_read_target(network, station, in);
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
