"""Strong components and other walks over compressed rows, in time linear in the links."""

cimport numpy as cnp
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from network_arrays cimport Rows, indices, new_links, reals, rows_of, zeros
from numpy cimport npy_intp

cnp.import_array()


cdef npy_intp* scratch(Py_ssize_t size) except NULL:
    cdef void* block = PyMem_Calloc(size + 1, sizeof(npy_intp))
    if not block:
        raise MemoryError
    return <npy_intp*>block


def packed(rows):
    """Compressed rows, (starts, targets), from a list of the targets of each node."""
    cdef Py_ssize_t k = 0, i = 0, j, count = len(rows), size = sum(map(len, rows))
    starts, targets = zeros(count + 1, cnp.NPY_INTP), zeros(size, cnp.NPY_INTP)
    cdef npy_intp* start = indices(starts, count + 1)
    cdef npy_intp* target = indices(targets, size)
    for row in rows:
        for j in row:
            if not 0 <= j < count:
                raise IndexError(j)
            target[k] = j
            k += 1
        i += 1
        start[i] = k
    return starts, targets


def unpacked(links):
    """A list for each row: of its targets, or of (target, share) pairs if it has shares."""
    cdef Rows rows = rows_of(links)
    cdef Py_ssize_t i, k
    cdef list row, found = []
    for i in range(rows.count):
        row = []
        for k in range(rows.starts[i], rows.starts[i + 1]):
            if rows.shares:
                row.append((rows.targets[k], rows.shares[k]))
            else:
                row.append(rows.targets[k])
        found.append(row)
    return found


def joined(first, second):
    """The targets of both, row by row, as (starts, targets)."""
    cdef Rows a = rows_of(first), b = rows_of(second)
    if a.count != b.count:
        raise ValueError("the numbers of rows differ")
    cdef Py_ssize_t i, k, used = 0, size = a.starts[a.count] + b.starts[b.count]
    starts, targets = zeros(a.count + 1, cnp.NPY_INTP), zeros(size, cnp.NPY_INTP)
    cdef npy_intp* start = indices(starts, a.count + 1)
    cdef npy_intp* target = indices(targets, size)
    for i in range(a.count):
        for k in range(a.starts[i], a.starts[i + 1]):
            target[used] = a.targets[k]
            used += 1
        for k in range(b.starts[i], b.starts[i + 1]):
            target[used] = b.targets[k]
            used += 1
        start[i + 1] = used
    return starts, targets


cdef void reverse(const Rows* rows, Rows* back) noexcept nogil:
    # A counting sort, from the last link to the first. ``back.starts`` comes as zeros.
    cdef Py_ssize_t i, k, place
    for k in range(rows.starts[rows.count]):
        back.starts[rows.targets[k]] += 1
    for i in range(rows.count):
        back.starts[i + 1] += back.starts[i]
    for i in range(rows.count - 1, -1, -1):
        for k in range(rows.starts[i + 1] - 1, rows.starts[i] - 1, -1):
            back.starts[rows.targets[k]] -= 1
            place = back.starts[rows.targets[k]]
            back.targets[place] = i
            if back.shares:
                back.shares[place] = rows.shares[k]


def reversed_links(links):
    """The same (starts, targets, shares) by their targets, each row in the order of its senders."""
    cdef Rows back, rows = rows_of((links[0], links[1], links[2]))
    found = new_links(rows.count, rows.starts[rows.count], &back)
    reverse(&rows, &back)
    return found


def components(links, roots):
    """The strong components that ``roots`` lead to, upstream first (Kosaraju's algorithm).

    Returns (starts, members), and the number of each node's component, or -1.
    """
    cdef Rows back, rows = rows_of(links)
    cdef Py_ssize_t n = rows.count, r, k, i, j, depth, head, done = 0, used = 0, groups = 0
    cdef Py_ssize_t root_count = len(roots)
    cdef npy_intp* root = indices(roots, root_count)
    for r in range(root_count):
        if not 0 <= root[r] < n:
            raise IndexError(root[r])
    labels = zeros(n, cnp.NPY_INTP)
    cdef npy_intp* label = indices(labels, n)
    cdef npy_intp* path = scratch(4 * n + 2 + rows.starts[n])
    cdef npy_intp* cursor = path + n
    cdef npy_intp* finished = cursor + n + 1
    cdef npy_intp* member
    cdef npy_intp* start
    back.starts, back.targets, back.shares = finished + n, finished + 2 * n + 1, NULL
    try:
        # A label is -1 until the first search gets there, and -2 until the second does.
        for i in range(n):
            label[i], cursor[i] = -1, rows.starts[i]
        for r in range(root_count):
            if label[root[r]] != -1:
                continue
            label[root[r]], path[0], depth = -2, root[r], 1
            while depth:
                i = path[depth - 1]
                if cursor[i] == rows.starts[i + 1]:
                    finished[done] = i
                    done, depth = done + 1, depth - 1
                    continue
                j = rows.targets[cursor[i]]
                cursor[i] += 1
                if label[j] == -1:
                    label[j], path[depth] = -2, j
                    depth += 1
        reverse(&rows, &back)
        members = zeros(done, cnp.NPY_INTP)
        member = indices(members, done)
        for r in range(done - 1, -1, -1):
            if label[finished[r]] != -2:
                continue
            head = cursor[groups] = used
            member[used], label[finished[r]] = finished[r], groups
            used += 1
            while head < used:
                for k in range(back.starts[member[head]], back.starts[member[head] + 1]):
                    j = back.targets[k]
                    if label[j] == -2:
                        member[used], label[j] = j, groups
                        used += 1
                head += 1
            groups += 1
        cursor[groups] = used
        starts = zeros(groups + 1, cnp.NPY_INTP)
        start = indices(starts, groups + 1)
        for k in range(groups + 1):
            start[k] = cursor[k]
        return starts, members, labels
    finally:
        PyMem_Free(path)


def last_trap(links, groups, labels, exits):
    """The first member of the last component with no link out and no positive exit, or -1."""
    cdef Rows rows = rows_of(links), parts = rows_of(groups)
    cdef npy_intp* label = indices(labels, rows.count)
    cdef double* leaving = reals(exits, rows.count)
    cdef Py_ssize_t c, m, i, k
    cdef bint escapes
    for c in range(parts.count - 1, -1, -1):
        escapes = False
        for m in range(parts.starts[c], parts.starts[c + 1]):
            i = parts.targets[m]
            escapes |= leaving[i] > 0
            for k in range(rows.starts[i], rows.starts[i + 1]):
                escapes |= label[rows.targets[k]] != c
        if not escapes:
            return parts.targets[parts.starts[c]]
    return -1


cdef extern from *:
    """
    static inline double rounded_product(double a, double b) {
        volatile double product = a * b;
        return product;
    }
    """
    double rounded_product(double a, double b) nogil


def relaxed(inlets, external, int sweeps):
    """Flows after so many Gauss-Seidel sweeps. Nothing is fused, so every machine agrees."""
    cdef Rows rows = rows_of((inlets[0], inlets[1], inlets[2]))
    cdef double* given = reals(external, rows.count)
    flows = cnp.PyArray_Copy(external)
    cdef double* flow = reals(flows, rows.count)
    cdef Py_ssize_t i, k
    for _ in range(sweeps):
        for i in range(rows.count):
            flow[i] = given[i]
            for k in range(rows.starts[i], rows.starts[i + 1]):
                flow[i] += rounded_product(rows.shares[k], flow[rows.targets[k]])
    return flows
