# A state is a sorted list of records, each for a run of like jobs or servers. It is stored as a
# string of bytes, which a hash table numbers.


cdef struct Record:
    int32_t slot  # the list that it is in
    int32_t stage
    int32_t phase
    int32_t server
    int32_t tag  # 0, but for the one job that is being followed
    int32_t count


cdef enum:
    # A station's lists. Slot 0 holds the registers, and the last slot the agenda.
    FREE, ENGAGED, SERVING, WAITING, LINE
    LISTS = 8


cdef inline int32_t slot_of(int64_t station, int kind) noexcept nogil:
    return LISTS * (station + 1) + kind


cdef inline bint alike(const Record* a, const Record* b) noexcept nogil:
    return (a.slot == b.slot and a.slot % LISTS != LINE and a.stage == b.stage
            and a.phase == b.phase and a.server == b.server and a.tag == b.tag)


cdef inline uint8_t* put_number(uint8_t* out, uint32_t x) noexcept nogil:
    while x > 127:
        out[0] = 128 | (x & 127)
        out += 1
        x >>= 7
    out[0] = x
    return out + 1


cdef inline const uint8_t* get_number(const uint8_t* at, int32_t* x) noexcept nogil:
    cdef int shift = 7
    x[0] = at[0] & 127
    while at[0] > 127:
        at += 1
        x[0] |= (at[0] & 127) << shift
        shift += 7
    return at + 1


cdef class States:
    """The states found so far, and the one that is being worked on: ``size`` records, ``now``."""

    cdef readonly Py_ssize_t count
    cdef Py_ssize_t max_states, max_bytes, room, byte_room, size, record_room, before_size
    cdef uint8_t* text
    cdef int64_t* ends
    cdef uint64_t* index  # half of a state's hash, then its number plus 1
    cdef uint64_t* key
    cdef Record* now
    cdef Record* before

    def __dealloc__(self):
        free(self.text)
        free(self.ends)
        free(self.index)
        free(self.key)
        free(self.now)
        free(self.before)

    @cython.final
    cdef int reserve(self, Py_ssize_t records) except -1 nogil:
        if records >= self.record_room:
            self.record_room = 2 * records + 32
            grow(&self.now, self.record_room * sizeof(Record))
            grow(&self.before, self.record_room * sizeof(Record))
            grow(&self.key, self.record_room * 32 + 8)
        return 0

    cdef inline Py_ssize_t first(self, int32_t slot) noexcept nogil:
        # Where this list begins, or would.
        cdef Py_ssize_t at = 0
        while at < self.size and self.now[at].slot < slot:
            at += 1
        return at

    cdef inline bint holds(self, Py_ssize_t at, int32_t slot) noexcept nogil:
        return at < self.size and self.now[at].slot == slot

    @cython.final
    cdef int insert(self, Py_ssize_t at, Record record) except -1 nogil:
        if at and alike(self.now + at - 1, &record):
            self.now[at - 1].count += record.count
            return 0
        self.reserve(self.size + 1)
        memmove(self.now + at + 1, self.now + at, (self.size - at) * sizeof(Record))
        self.now[at] = record
        self.size += 1
        return 0

    cdef inline void remove(self, Py_ssize_t at, Py_ssize_t count) noexcept nogil:
        self.size -= count
        memmove(self.now + at, self.now + at + count, (self.size - at) * sizeof(Record))

    cdef inline Record take(self, Py_ssize_t at) noexcept nogil:
        # One of a run.
        cdef Record one = self.now[at]
        one.count = 1
        self.now[at].count -= 1
        if not self.now[at].count:
            self.remove(at, 1)
        return one

    @cython.final
    cdef int replace(self, Py_ssize_t at, int32_t position, Record one) except -1 nogil:
        # The job at this position of a run changes, and keeps its place.
        cdef Record behind = self.now[at]
        behind.count -= position + 1
        self.now[at].count = position
        if position:
            self.insert(at + 1, one)
        else:
            self.now[at] = one
        if behind.count:
            self.insert(at + 1 + (position > 0), behind)
        return 0

    @cython.final
    cdef int32_t read(self, int32_t register) noexcept nogil:
        cdef Py_ssize_t at = 0
        while self.holds(at, 0):
            if self.now[at].stage == register:
                return self.now[at].phase
            at += 1
        return 0

    @cython.final
    cdef int write(self, int32_t register, int32_t value) except -1 nogil:
        # A register that holds 0 has no record.
        cdef Py_ssize_t at = 0
        while self.holds(at, 0) and self.now[at].stage < register:
            at += 1
        if self.holds(at, 0) and self.now[at].stage == register:
            self.remove(at, 1)
        return self.insert(at, Record(0, register, value, 0, 0, 1)) if value else 0

    @cython.final
    cdef Py_ssize_t pack(self) noexcept nogil:
        # A record is a byte of flags, and then those of its fields that are not as usual.
        cdef uint8_t* out = <uint8_t*>self.key
        cdef uint8_t* flags
        cdef Py_ssize_t at = 0, field
        cdef int32_t slot = 0
        cdef Record run
        while at < self.size:
            run = self.now[at]
            at += 1
            while at < self.size and alike(self.now + at, &run):
                run.count += self.now[at].count
                at += 1
            run.slot, slot = run.slot - slot, run.slot
            run.count -= 1
            flags, out = out, out + 1
            flags[0] = 0
            for field in range(6):
                if (<int32_t*>&run)[field]:
                    flags[0] |= 1 << field
                    out = put_number(out, (<int32_t*>&run)[field])
        memset(out, 0, 8)
        return out - <uint8_t*>self.key

    @cython.final
    cdef int load(self, States store, Py_ssize_t s) except -1 nogil:
        cdef const uint8_t* at = store.text + store.ends[s]
        cdef const uint8_t* end = store.text + store.ends[s + 1]
        cdef int32_t slot = 0, flags, field
        cdef Record* run
        self.reserve(end - at)
        self.size = 0
        while at < end:
            run, flags = self.now + self.size, at[0]
            at += 1
            for field in range(6):
                (<int32_t*>run)[field] = 0
                if flags >> field & 1:
                    at = get_number(at, <int32_t*>run + field)
            slot = run.slot = run.slot + slot
            run.count += 1
            self.size += 1
        self.before_size = self.size
        memcpy(self.before, self.now, self.size * sizeof(Record))
        return 0

    cdef inline void restore(self) noexcept nogil:
        self.size = self.before_size
        memcpy(self.now, self.before, self.size * sizeof(Record))

    @cython.final
    cdef int enlarge(self) except -1 nogil:
        cdef Py_ssize_t old = 2 * self.room, k, at
        cdef uint64_t* index = NULL
        cdef Py_ssize_t room = max(old, 256)
        grow(&self.ends, (room + 1) * sizeof(int64_t))
        grow(&index, 2 * room * sizeof(uint64_t))
        memset(index, 0, 2 * room * sizeof(uint64_t))
        for k in range(old):
            if self.index[k]:
                at = (self.index[k] >> 32) & (2 * room - 1)
                while index[at]:
                    at = (at + 1) & (2 * room - 1)
                index[at] = self.index[k]
        free(self.index)
        self.index, self.room, self.ends[0] = index, room, 0
        return 0

    @cython.final
    cdef Py_ssize_t number(self) except -1 nogil:
        cdef Py_ssize_t length = self.pack(), w, s
        cdef uint64_t mixed = length
        if self.count == self.room:
            self.enlarge()
        for w in range((length + 7) // 8):
            mixed = (mixed ^ self.key[w]) * 0x9E3779B97F4A7C15ULL
            mixed = (mixed ^ (mixed >> 32)) * 0xD6E8FEB86659FD93ULL
        cdef Py_ssize_t at = (mixed >> 32) & (2 * self.room - 1), used = self.ends[self.count]
        while self.index[at]:
            s = <uint32_t>self.index[at] - 1
            if self.index[at] >> 32 == mixed >> 32 and self.ends[s + 1] - self.ends[s] == length:
                if not memcmp(self.text + self.ends[s], self.key, length):
                    return s
            at = (at + 1) & (2 * self.room - 1)
        if self.count >= self.max_states or used + length > self.max_bytes:
            with gil:
                raise TooLarge
        if used + length >= self.byte_room:
            self.byte_room = (used + length) * 3 // 2 + 4096
            grow(&self.text, self.byte_room)
        memcpy(self.text + used, self.key, length)
        self.count += 1
        self.ends[self.count] = used + length
        self.index[at] = mixed >> 32 << 32 | self.count
        return self.count - 1
