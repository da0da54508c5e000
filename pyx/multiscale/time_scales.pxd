# The C side of the multiscale method. Each header explains its own part.

cimport dense


cdef extern from "multiscale/outflow.h" nogil:
    enum:
        COMPANION_ROW "QC_WITH_COMPANION"

    ctypedef struct Queue "qc_queue":
        Py_ssize_t phases, states, rank, kinds, capacity
        const double* D0
        const double* D1
        const double* ones
        const double* silent
        const double* finish
        const double* restart
        const double* start

    ctypedef struct Outflow "qc_outflow":
        Py_ssize_t outlets, count
        const double* frequency
        const double* companion
        double rates[2]
        double* mass
        double* gains
        double* profiles

    int rows_of "qc_rows"(const Outflow*)
    int describe_outflow "qc_describe_outflow"(const Queue*, Outflow*) except -1


cdef extern from "multiscale/inflow.h" nogil:
    enum:
        POINTS "QC_POINTS"
        MODES "QC_MODES"
        GROWTH "QC_GROWTH"

    ctypedef struct Target "qc_target":
        int count
        double rate
        double* frequency

    ctypedef struct Link "qc_link":
        int sender, outlet, receiver
        double share

    ctypedef struct Response "qc_response":
        const double* gains
        const double* profiles
        int outlets, companion

    ctypedef struct Neighbourhood "qc_neighbourhood":
        int stations, links
        const int* station
        const Link* link

    ctypedef struct Station "qc_station":
        double speed, mean, scv, room, top, accepted
        int outlets, companion
        double companion_share
        Neighbourhood near

    ctypedef struct Mesh "qc_mesh":
        int size, window, modes
        const double* grid
        double step
        Station* stations
        Response* responses

    ctypedef struct Inflow "qc_inflow":
        int station, first, order, accompanied
        double rate, feedback, loop_gain, misfit
        const double* profile
        Target target
        double* D0
        double* D1
        double* companion
        double* companion_cross

    int prepare_inflow "qc_prepare_inflow"(const Mesh*, bint fitted, int attempt, Inflow*)
    void retime_inflow "qc_retime_inflow"(const Mesh*, Inflow*)
    void keep_nonlinear_part "qc_keep_nonlinear_part"(const double* cross, Outflow*)


cdef extern from "multiscale/linear_response.h" nogil:
    enum:
        LARGEST_GRID "QC_GRID"

    void separate_own_part "qc_separate_own_part"(const Target*, double feedback, Outflow*)
    void act_as_delay "qc_act_as_delay"(double mean, double rate, double refused, Outflow*)
    void spread_response "qc_spread_response"(
        const Outflow*, int size, int first, const double* grid, const double* arriving,
        double* gains, double* profiles)
