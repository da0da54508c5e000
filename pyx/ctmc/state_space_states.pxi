# States as rows of bit fields, and the hash table that numbers them.


cdef inline bint same(const uint64_t* a, const uint64_t* b, Py_ssize_t words) noexcept nogil:
    cdef Py_ssize_t w
    for w in range(words):
        if a[w] != b[w]:
            return False
    return True


cdef class States:
    """The states found so far. A row of ``fields`` is a field's word, shift and mask."""

    cdef const int64_t[:, ::1] fields
    cdef Py_ssize_t words, stride, slots, room
    cdef readonly Py_ssize_t count
    cdef uint64_t* states
    cdef int32_t* index

    def __init__(self, fields):
        self.fields = fields
        self.words = self.fields[self.fields.shape[0] - 1, 0] + 1
        self.stride = self.words + 1

    def __dealloc__(self):
        free(self.states)
        free(self.index)

    cdef inline int64_t get(self, const uint64_t* key, int64_t field) noexcept nogil:
        return (key[self.fields[field, 0]] >> self.fields[field, 1]) & self.fields[field, 2]

    cdef inline void add(self, uint64_t* key, int64_t field, int64_t step) noexcept nogil:
        key[self.fields[field, 0]] += (<uint64_t>step) << self.fields[field, 1]

    cdef inline uint64_t* copy(self, const uint64_t* key, uint64_t* target) noexcept nogil:
        cdef Py_ssize_t w
        for w in range(self.stride):
            target[w] = key[w]
        return target

    cdef inline size_t home(self, const uint64_t* key) noexcept nogil:
        cdef uint64_t mixed = 0
        cdef Py_ssize_t w
        for w in range(self.words):
            mixed = (mixed ^ key[w]) * 0x9E3779B97F4A7C15ULL
            mixed = (mixed ^ (mixed >> 32)) * 0xD6E8FEB86659FD93ULL
        return (mixed >> 32) & (self.slots - 1)

    cdef inline size_t find(self, const uint64_t* key) noexcept nogil:
        cdef size_t slot = self.home(key)
        while self.index[slot] >= 0 and not same(
            self.states + self.index[slot] * self.words, key, self.words
        ):
            slot = (slot + 1) & (self.slots - 1)
        return slot

    @cython.final
    cdef Py_ssize_t number(self, const uint64_t* key) except -1 nogil:
        cdef Py_ssize_t s
        if self.count == self.room:
            self.room = max(2 * self.room, 256)
            self.slots = 2 * self.room
            grow(&self.states, self.room * self.words * sizeof(uint64_t))
            grow(&self.index, self.slots * sizeof(int32_t))
            memset(self.index, -1, self.slots * sizeof(int32_t))
            for s in range(self.count):
                self.index[self.find(self.states + s * self.words)] = s
        cdef size_t slot = self.find(key)
        if self.index[slot] < 0:
            memcpy(self.states + self.count * self.words, key, self.words * sizeof(uint64_t))
            self.index[slot] = self.count
            self.count += 1
        return self.index[slot]

    def column(self, int64_t field):
        """One field of every state."""
        cdef int64_t[::1] result = np.empty(self.count, np.int64)
        cdef Py_ssize_t s
        for s in range(self.count):
            result[s] = self.get(self.states + s * self.words, field)
        return np.asarray(result)
