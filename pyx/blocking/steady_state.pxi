# A chain's steady state: exactly, or by Gauss-Seidel passes and an exact solve on its cells.

# The least probability of a state, so that no cell is ever empty.
cdef double TINY = 1e-280
# The passes of a cycle. The last is damped, since smooth services make the passes nearly periodic.
cdef int PASSES = 3
cdef double DAMPING = 0.3
# While an endless queue cannot keep up, it is solved with this many levels.
cdef Py_ssize_t OVERLOADED_LEVELS = 1000


cdef struct Fold:
    # One level of the shape stands for `levels` equal ones; 0 of them means endless.
    Py_ssize_t level, levels


cdef struct Scratch:
    double* values
    double* rates
    double* weights
    double* tallies
    double* holding
    double* blocks
    double* cells
    double* masses
    double* R
    double* folded
    double* before
    chains.Level* levels


cdef void multiply_out(Shape shape, const double* values, double* rates) noexcept nogil:
    cdef const int32_t* f = shape.factors.at
    cdef const double* fractions = values_of(shape.fractions)
    cdef Py_ssize_t i
    for i in range(shape.term_count):
        rates[i] = (
            (fractions[i] * values[f[0]]) * (values[f[1]] * values[f[2]])
            * (values[f[3]] * values[f[4]]))
        f += FACTORS


cdef void lay_out_cells(Shape shape, const double* pi, Scratch* s) noexcept nogil:
    # The blocks of the cells' chain, with each cell's states weighted as `pi` has them.
    cdef const int32_t* entry = shape.crossing_entry.at
    cdef const int32_t* term = shape.crossing_term.at
    cdef const int32_t* source = shape.crossing_source.at
    cdef Py_ssize_t i
    dense.zero(shape.block_size, s.blocks)
    for i in range(shape.crossing_entry.size):
        s.blocks[entry[i]] += s.rates[term[i]] * (pi[source[i]] if pi else 1)
    for i in range(shape.level_count):
        s.levels[i].order, s.levels[i].repeat = shape.width(i), 1
        s.levels[i].down = s.blocks + shape.first_entry.at[3 * i]
        s.levels[i].local = s.blocks + shape.first_entry.at[3 * i + 1]
        s.levels[i].up = s.blocks + shape.first_entry.at[3 * i + 2]


cdef inline int eliminate(Shape shape, Scratch* s, double* cells) except -1 nogil:
    return chains.solve_finite(shape.level_count, s.levels, chains.ELIMINATION, cells, NULL)


cdef int solve_folded(Shape shape, Fold fold, double* pi, Scratch* s) except -1 nogil:
    # The folded level gets the sum of those that it stands for, which are left in `s.cells`.
    cdef Py_ssize_t k, m = shape.width(fold.level), first = shape.first_cell.at[fold.level]
    s.levels[fold.level].repeat = fold.levels
    cdef int status = chains.solve_finite(shape.level_count, s.levels, chains.AUTO, s.cells, NULL)
    dense.copy(first + m, s.cells, pi)
    for k in range(1, fold.levels):
        dense.axpy(m, 1, s.cells + first + k * m, pi + first)
    dense.copy(shape.size - first - m, s.cells + first + fold.levels * m, pi + first + m)
    return status


cdef int solve_endless(
    Shape shape, Fold fold, double* pi, Scratch* s, bint* overloaded
) except -1 nogil:
    cdef Py_ssize_t i, m = shape.width(fold.level), first = shape.first_cell.at[fold.level]
    cdef chains.Level* level = s.levels + fold.level
    cdef double* local = <double*>level.local
    cdef chains.Iteration iteration
    cdef int status
    dense.zero(shape.size, pi)
    dense.copy(m * m, local, s.R)
    dense.axpy(m * m, 1, level.up, s.R)
    dense.axpy(m * m, 1, level.down, s.R)
    status = dense.stationary(m, s.R, pi + first)
    dense.row_sums(m, m, level.up, s.cells)
    dense.row_sums(m, m, level.down, s.masses)
    cdef double rise = dense.dot(m, pi + first, s.cells)
    overloaded[0] = rise >= (1 - 1e-9) * dense.dot(m, pi + first, s.masses)
    if status:
        return status
    if overloaded[0]:
        fold.levels = OVERLOADED_LEVELS
        return solve_folded(shape, fold, pi, s)
    iteration.method, iteration.max_iter, iteration.tol = chains.AUTO, 0, 0
    status = chains.fundamental(m, level.down, local, level.up, &iteration, NULL, s.R)
    if status:
        return status
    dense.add_product(m, m, m, s.R, level.down, local)
    status = chains.solve_finite(fold.level + 1, s.levels, chains.AUTO, s.cells, NULL)
    # The sum of the levels from here on is this one times (I - R)^-1.
    for i in range(m * m):
        local[i] = (i % (m + 1) == 0) - s.R[i]
    status = status or dense.invert(m, local)
    dense.copy(first, s.cells, pi)
    dense.vecmat(m, m, s.cells + first, local, pi + first)
    cdef double total = dense.total(first + m, pi)
    dense.scale(first + m, 1 / total, pi)
    dense.scale(first + m, 1 / total, s.cells)
    return status


cdef int solve_exactly(
    Shape shape, Fold fold, double* pi, Scratch* s, bint* overloaded
) except -1 nogil:
    cdef Py_ssize_t i
    cdef int status
    lay_out_cells(shape, NULL, s)
    if fold.level < 0:
        status = eliminate(shape, s, s.folded)
    elif fold.levels:
        status = solve_folded(shape, fold, s.folded, s)
    else:
        status = solve_endless(shape, fold, s.folded, s, overloaded)
    for i in range(shape.size):
        pi[i] = fmax(s.folded[shape.cell.at[i]], 0)
    return status


cdef void relax(Shape shape, const double* rates, const double* holding, double* pi) noexcept nogil:
    cdef const int32_t* first = shape.first_move.at
    cdef const int32_t* source = shape.source.at
    cdef const int32_t* term = shape.term.at
    cdef Py_ssize_t i, move = 0
    cdef double inflow
    for i in range(shape.size):
        inflow = 0
        while move < first[i + 1]:
            inflow += pi[source[move]] * rates[term[move]]
            move += 1
        pi[i] = inflow * holding[i] + TINY


cdef int correct_cells(Shape shape, double* pi, Scratch* s) except -1 nogil:
    cdef const int32_t* cell = shape.cell.at
    cdef Py_ssize_t i
    dense.zero(shape.cell_count, s.masses)
    for i in range(shape.size):
        s.masses[cell[i]] += pi[i]
    for i in range(shape.cell_count):
        s.masses[i] = 1 / s.masses[i]
    for i in range(shape.size):
        pi[i] *= s.masses[cell[i]]
    lay_out_cells(shape, pi, s)
    cdef int status = eliminate(shape, s, s.cells)
    for i in range(shape.size):
        pi[i] = pi[i] * s.cells[cell[i]] + TINY
    return status


cdef int improve(Shape shape, double* pi, Scratch* s, double tol, int cycles) except -1 nogil:
    # From the last visit's `pi`, until a cycle changes it by less than `tol`.
    cdef Py_ssize_t i
    cdef int status = dense.OK
    dense.zero(shape.size, s.holding)
    for i in range(shape.move_count):
        s.holding[shape.source.at[i]] += s.rates[shape.term.at[i]]
    for i in range(shape.size):
        s.holding[i] = 1 / s.holding[i] if s.holding[i] > 0 else 0
    for _ in range(cycles):
        dense.copy(shape.size, pi, s.folded)
        for i in range(PASSES):
            if i == PASSES - 1:
                dense.copy(shape.size, pi, s.masses)
            relax(shape, s.rates, s.holding, pi)
        dense.scale(shape.size, 1 - DAMPING, pi)
        dense.axpy(shape.size, DAMPING, s.masses, pi)
        status = correct_cells(shape, pi, s)
        dense.axpy(shape.size, -1, pi, s.folded)
        if status or dense.norm(shape.size, s.folded) < tol:
            break
    return status
