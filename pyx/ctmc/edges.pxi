# The transitions of a chain, in memory that grows as they are found.


class TooLarge(Exception):
    """The chain has more states or transitions than allowed."""


cdef struct Edges:
    Py_ssize_t count, room, most
    int32_t* heads
    double* rates


cdef int grow(void* pointer, size_t size) except -1 nogil:
    cdef void* larger = realloc((<void**>pointer)[0], size)
    if larger == NULL:
        with gil:
            raise MemoryError
    (<void**>pointer)[0] = larger
    return 0


cdef inline int add_edge(Edges* edges, Py_ssize_t head, double rate) except -1 nogil:
    if edges.count == edges.room:
        if edges.count >= edges.most:
            with gil:
                raise TooLarge
        edges.room = min(edges.room * 3 // 2 + 1024, edges.most)
        grow(&edges.heads, edges.room * sizeof(int32_t))
        grow(&edges.rates, edges.room * sizeof(double))
    edges.heads[edges.count], edges.rates[edges.count] = head, rate
    edges.count += 1
    return 0


cdef void discard_edges(Edges* edges) noexcept:
    free(edges.heads)
    free(edges.rates)
    edges.heads, edges.rates, edges.room, edges.count = NULL, NULL, 0, 0


cdef tuple take_edges(Edges* edges):
    heads, rates = np.zeros(0, np.int32), np.zeros(0)
    if edges.count:
        heads = np.array(<int32_t[:edges.count]>edges.heads)
        rates = np.array(<double[:edges.count]>edges.rates)
    discard_edges(edges)
    return heads, rates
