"""Many small objects at once, for results that have one for each class at each station."""

cdef extern from "Python.h":
    bint PyObject_IS_GC(object)
    int PyObject_GenericSetAttr(object, object, object) except -1
    void PyObject_GC_UnTrack(void*)


def records(cls, dict columns, dict common):
    """An instance of a class with slots for each row of the ``columns``, which are lists.

    Every instance also gets the ``common`` values. No ``__init__`` runs. The garbage collector does
    not follow them, as with tuples of numbers, so no value may lead back to its instance.
    """
    cdef Py_ssize_t k, count = min(map(len, columns.values()))
    cdef list column, made = []
    new = cls.__new__
    for k in range(count):
        each = new(cls)
        if PyObject_IS_GC(each):
            PyObject_GC_UnTrack(<void*>each)
        for name, column in columns.items():
            PyObject_GenericSetAttr(each, name, column[k])
        for name, value in common.items():
            PyObject_GenericSetAttr(each, name, value)
        made.append(each)
    return made
