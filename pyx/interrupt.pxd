from cpython.exc cimport PyErr_CheckSignals


cdef inline int check_interrupt() except -1 nogil:
    # Raises KeyboardInterrupt after Ctrl-C. It takes the GIL, so call it every few milliseconds
    # of work at most. Signals reach the main thread only: worker threads need a stop flag.
    with gil:
        PyErr_CheckSignals()
    return 0
