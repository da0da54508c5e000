cdef extern from "decomposition/threads.h" nogil:
    long add "qc_add_atomically"(long*, long)  # the answer is the sum
    long swap "qc_swap_atomically"(long*, long)
    long read "qc_read_atomically"(long*)
    void wait "qc_wait"(int* rounds)
    void lock "qc_lock"(long*)
    void unlock "qc_unlock"(long*)
    double seconds "qc_seconds"()
