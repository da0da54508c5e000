# Growing lists of integers, and a numbering of short rows of them.


@cython.final
@cython.no_gc
cdef class Integers:
    cdef int32_t* at
    cdef Py_ssize_t size, room

    def __dealloc__(self):
        free(self.at)

    cdef int reserve(self, Py_ssize_t more) except -1:
        cdef Py_ssize_t room = 2 * (self.size + more) + 64
        cdef void* grown = realloc(self.at, room * sizeof(int32_t))
        if not grown:
            raise MemoryError
        self.at, self.room = <int32_t*>grown, room
        return 0

    cdef inline int add(self, int32_t value) except -1:
        if self.size == self.room:
            self.reserve(1)
        self.at[self.size] = value
        self.size += 1
        return 0

    cdef cnp.ndarray array(self):
        cdef cnp.npy_intp size = self.size
        cdef cnp.ndarray result = cnp.PyArray_EMPTY(1, &size, cnp.NPY_INT32, 0)
        if size:
            memcpy(cnp.PyArray_DATA(result), self.at, size * sizeof(int32_t))
        return result


cdef Integers zeros(Py_ssize_t size):
    cdef Integers result = Integers.__new__(Integers)
    result.at = <int32_t*>calloc(size + 1, sizeof(int32_t))
    if not result.at:
        raise MemoryError
    result.size, result.room = size, size + 1
    return result


cdef Integers integers(values):
    cdef Integers result = zeros(0)
    for value in values:
        result.add(value)
    return result


cdef Integers sorted_by(Integers keys, Py_ssize_t kinds, Integers first):
    # The positions in the order of their keys, stably. `first` gets where each key begins.
    cdef Integers order = zeros(keys.size), free_at = zeros(kinds + 1)
    cdef Py_ssize_t i
    for i in range(keys.size):
        free_at.at[keys.at[i] + 1] += 1
    first.add(0)
    for i in range(kinds):
        free_at.at[i + 1] += free_at.at[i]
        first.add(free_at.at[i + 1])
    for i in range(keys.size):
        order.at[free_at.at[keys.at[i]]] = i
        free_at.at[keys.at[i]] += 1
    return order


@cython.final
@cython.no_gc
cdef class Numbering:
    """Numbers rows of ``width`` integers in the order in which they are first met."""

    cdef Integers rows, buckets
    cdef Py_ssize_t width, count

    def __cinit__(self, Py_ssize_t width, Py_ssize_t expected=64):
        cdef Py_ssize_t size = 256
        while size < 4 * expected:
            size *= 2
        self.rows, self.buckets, self.width = zeros(0), zeros(size), width

    cdef inline const int32_t* row(self, Py_ssize_t number) noexcept:
        return self.rows.at + number * self.width

    cdef inline int32_t* bucket(self, const int32_t* row) noexcept:
        # A bucket holds a row's number plus 1.
        cdef uint64_t code = 0, mask = self.buckets.size - 1
        cdef const int32_t* other
        cdef int32_t differ
        cdef Py_ssize_t i
        for i in range(self.width):
            code = 1031 * code + <uint64_t>row[i]
        code = (code * 0x9E3779B97F4A7C15ULL) >> 37
        while self.buckets.at[code & mask]:
            other, differ = self.row(self.buckets.at[code & mask] - 1), 0
            for i in range(self.width):
                differ |= other[i] ^ row[i]
            if not differ:
                break
            code += 1
        return self.buckets.at + (code & mask)

    cdef inline int32_t find(self, const int32_t* row) noexcept:
        return self.bucket(row)[0] - 1

    cdef int32_t number(self, const int32_t* row) except -1:
        cdef int32_t* bucket = self.bucket(row)
        cdef Py_ssize_t i
        if bucket[0]:
            return bucket[0] - 1
        if self.rows.size + self.width > self.rows.room:
            self.rows.reserve(self.width)
        memcpy(self.rows.at + self.rows.size, row, self.width * sizeof(int32_t))
        self.rows.size += self.width
        self.count += 1
        bucket[0] = self.count
        if 3 * self.count > self.buckets.size:
            self.buckets = zeros(4 * self.buckets.size)
            for i in range(self.count):
                self.bucket(self.row(i))[0] = i + 1
        return self.count - 1
