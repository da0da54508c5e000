# The C side of the multiscale method. Each header explains its own part.

cimport dense


cdef extern from "multiscale/outflow.h" nogil:
    enum:
        CARRIED_ROW "QC_WITH_CARRIED"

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
        const double* carried
        double within_burst
        double rates[2]
        double* mass
        double* gains
        double* profiles

    int rows_of "qc_rows"(const Outflow*)
    int describe_outflow "qc_describe_outflow"(
        const Queue*, double loop, double tol, Outflow*) except -1


cdef extern from "multiscale/inflow.h" nogil:
    enum:
        POINTS "QC_POINTS"
        MODES "QC_MODES"
        GROWTH "QC_GROWTH"

    ctypedef struct Target "qc_target":
        int count
        double rate, lowest
        double* frequency
        double* presence
        double* c2
        double* c3

    ctypedef struct Link "qc_link":
        int sender, outlet, receiver
        double share

    ctypedef struct Response "qc_response":
        const double* gains
        const double* profiles
        int outlets, primary

    ctypedef struct Neighbourhood "qc_neighbourhood":
        int stations, links
        const int* station
        const Link* link

    ctypedef struct Station "qc_station":
        double speed, mean, scv, room, top, accepted
        int outlets, primary
        double overflow_share
        Neighbourhood near

    ctypedef struct Network "qc_network":
        int size, window, modes
        const double* grid
        double step, ceiling, floor, tol
        Station* stations
        Response* responses

    ctypedef struct Inflow "qc_inflow":
        int station, first, order, has_carried
        double rate, relaxation, feedback, loop_gain, misfit, upper, lower, within_burst, negative
        const double* profile
        Target target
        const double* D0
        const double* D1
        double* carried
        double* carried_cross

    ctypedef struct Modes "qc_modes":
        int modes
        double* A
        double* b
        double* c

    int find_modes "qc_find_modes"(
        const Target*, const double*, int most, double fading, Modes*, double*)
    void read_stream "qc_read_stream"(const Network*, Inflow*)
    int set_target "qc_set_target"(const Network*, bint corrected, Inflow*)
    void fit_inflow "qc_fit_inflow"(const Network*, double caution, Inflow*)
    void rescale_inflow "qc_rescale_inflow"(const Network*, Inflow*)
    void keep_nonlinear_part "qc_keep_nonlinear_part"(const double* cross, Outflow*)


cdef extern from "multiscale/linear_response.h" nogil:
    enum:
        LARGEST_GRID "QC_GRID"

    void separate_own_part "qc_separate_own_part"(const Target*, double feedback, Outflow*)
    void fade_ends "qc_fade_ends"(const Target*, Outflow*)
    void extend_response "qc_extend_response"(
        const Outflow*, int size, int first, const double* grid, const double* arriving,
        double* gains, double* profiles)


cdef extern from "multiscale/delay.h" nogil:
    void act_as_delay "qc_act_as_delay"(double mean, double passed, double refused, Outflow*)
    void displace "qc_displace"(
        int size, const double* grid, const double* arriving, double kept, double spread,
        double* leaving)
