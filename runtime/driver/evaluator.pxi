# A tape as a function of the state and the time, for solvers that call it from Python.

cdef enum:
    COLUMNS_AT_ONCE = 64


@cython.final
cdef class Evaluator(Owner):
    cdef netc_tape tape
    cdef const double* template
    cdef Py_ssize_t slots
    cdef Block state, outputs  # The time's slot follows the states'.

    def __init__(self, code, template, state, outputs, tables):
        self.arrays += code, template, tables  # The template holds the tables' addresses.
        self.tape, self.slots = as_tape(code), len(template)
        self.template = <double*>address_of(template, sizeof(double))
        self.state, self.outputs = Block(state.start, len(state)), Block(outputs.start, len(outputs))

    def __call__(self, state, double time):
        """None unless `state` is an array of doubles: a vector of the states, or columns of them."""
        cdef Py_buffer view
        if type(state) is not NDARRAY or state.dtype != DOUBLE:
            return None
        PyObject_GetBuffer(state, &view, PyBUF_STRIDES)
        try:
            if not 1 <= view.ndim <= 2 or view.shape[0] != self.state.size:
                return None
            if view.ndim == 1:
                found = EMPTY(self.outputs.size)
            else:
                found = EMPTY((self.outputs.size, view.shape[1]))
            self.fill(&view, time, <double*>address_of(found, sizeof(double)))
            return found
        finally:
            PyBuffer_Release(&view)

    cdef int fill(self, const Py_buffer* view, double time, double* out) except -1:
        cdef Py_ssize_t columns = view.shape[1] if view.ndim == 2 else 1
        cdef Py_ssize_t across = view.strides[1] if view.ndim == 2 else 0
        cdef Py_ssize_t first = 0, width = min(columns, <Py_ssize_t>COLUMNS_AT_ONCE), i, j
        # Each call has a frame of its own, so threads may share an evaluator.
        cdef double* frame = <double*>allocate(self.slots * width * sizeof(double))
        while first < columns:
            width = min(width, columns - first)
            for i in range(self.slots):
                for j in range(width):
                    frame[i * width + j] = self.template[i]
            for j in range(width):
                for i in range(self.state.size):
                    memcpy(
                        frame + (self.state.start + i) * width + j,
                        <char*>view.buf + i * view.strides[0] + (first + j) * across,
                        sizeof(double),
                    )
                frame[(self.state.start + self.state.size) * width + j] = time
            netc_evaluate_many(self.tape, frame, width)
            for i in range(self.outputs.size):
                for j in range(width):
                    out[i * columns + first + j] = frame[(self.outputs.start + i) * width + j]
            first += width
        free(frame)
        return 0


cdef object NDARRAY = np.ndarray, DOUBLE = np.dtype(float), EMPTY = np.empty
