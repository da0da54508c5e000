# Numbers that several owners share, on any thread and without the GIL. The last owner frees them.


cdef struct Block:
    long owners
    Py_ssize_t count


cdef inline double* numbers_in(const Block* block) noexcept nogil:
    return <double*>(block + 1)


cdef inline Block* new_block(Py_ssize_t count) except NULL nogil:
    cdef Block* block = <Block*>PyMem_RawMalloc(sizeof(Block) + count * sizeof(double))
    if not block:
        out_of_memory()
    block.owners, block.count = 1, count
    return block


cdef inline Block* shared(Block* block) noexcept nogil:
    if block:
        threads.add(&block.owners, 1)
    return block


cdef inline void replace(Block** place, Block* block) noexcept nogil:
    # The place takes over one ownership of the block, and gives up that of its old one.
    cdef Block* old = place[0]
    place[0] = block
    if old and not threads.add(&old.owners, -1):
        PyMem_RawFree(old)


@cython.final
@cython.no_gc
cdef class Holder:
    """Owns a block for Python."""

    cdef Block* block

    def __dealloc__(self):
        replace(&self.block, NULL)


cdef Holder holder_of(Block* block):
    cdef Holder holder = Holder.__new__(Holder)
    holder.block = shared(block)
    return holder
