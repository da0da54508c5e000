from libc.stdint cimport int32_t, int64_t, uint64_t


cdef extern from "simulation/variates.h" nogil:
    enum:
        LANES
        SERIES
        CHAIN
        SLOTTED_CHAIN
        CELLS
        REPLAY
        SUPPLIED

    ctypedef struct Bits:
        pass

    ctypedef struct Random:
        Bits scalar

    ctypedef struct Column:
        uint64_t threshold
        int32_t outcome[2]

    ctypedef struct Law:
        int kind
        int32_t phase
        int32_t pending
        const double *parameters
        const int64_t *tables
        const Column *columns

    uint64_t to_bits(double x)
    double from_bits(uint64_t bits)
    void build_ziggurat()
    double uniform(Bits *g)
    int32_t choose(Bits *g, const Column *table, int64_t size)
    double walk(Bits *g, Law *law, int32_t *phase, int64_t *steps)
    int64_t fill(Random *random, Law *law, double *out, int64_t size)


cdef extern from "simulation/residuals.h" nogil:
    const int TRIES

    ctypedef struct Entries:
        const double *weights
        const int32_t *outcomes

    double residual(Bits *g, const Law *law, Entries entries, double age)
    double chain_residual(Bits *g, Law *law, Entries entries, double age, int32_t first,
                          int32_t *phase)


cdef struct Stream:
    # Variates that were drawn ahead.
    const double *next
    const double *end
    double *block
    int64_t size
    Law law
