# What the parts of the ODE's solver share: the stages' routines, the method's numbers, and memory.

cdef extern from "scalar.h" nogil:
    enum: STAGES "NETC_STAGES"

    ctypedef struct netc_sparse:
        int size
        const int32_t* starts
        const int32_t* columns
        const double* values
    ctypedef struct netc_unknowns:
        int size
        const double* start
        const double* absolute
        double relative
        double* moves
    ctypedef struct netc_factors:
        netc_sparse jacobian
        const int32_t* order
        const int32_t* starts
        const int32_t* diagonals
        const int32_t* columns
        double* entries
        double* work
        const double* shifts
        const double* split
        const double* join
    ctypedef struct netc_stage_routines:
        void (*evaluate)(netc_tape, double* frame) noexcept nogil
        void (*spread)(double* frame, Py_ssize_t slots) noexcept nogil
        void (*place)(const netc_unknowns*, const double*, const int32_t*, double*) noexcept nogil
        int (*combine)(
            const netc_sparse*, const double*, const double*, double*, int exactly
        ) noexcept nogil
        void (*multiply)(const double* matrix, const double*, double*, int count) noexcept nogil
        void (*interpolation)(const double*, const double*, const double*, double*) noexcept nogil
        void (*extrapolation)(const double*, int degree, const double*, double*) noexcept nogil
        double (*iterate)(
            const netc_unknowns*, const double*, double h, const double*, const netc_factors*
        ) noexcept nogil
        void (*factorise)(const netc_factors*, double h) noexcept nogil

    double netc_allowed(const netc_unknowns*, int i, double move)
    void netc_evaluate_errors(netc_tape, double* frame, Py_ssize_t stride, double* errors)

cdef enum:
    LAST = 7  # The stage at the step's end.
    MIDDLE = 4


cdef struct Tableau:
    double nodes[8]
    double scales[8]
    double shifts[8]
    double integral[64]
    double split[64]
    double join[64]
    double taylor[64]
    double bernstein[64]


cdef class Owner:
    """Hands out memory that is zeroed, aligned for vectors, and freed with it."""

    cdef Growing blocks
    cdef list arrays

    def __cinit__(self, *_):
        self.arrays = []

    def __dealloc__(self):
        for i in range(self.blocks.size):
            free((<void**>self.blocks.items)[i])
        free(self.blocks.items)

    @cython.final
    cdef double* doubles(self, Py_ssize_t count) except NULL:
        cdef void** block = <void**>grow(&self.blocks, 1)
        if block == NULL:
            raise MemoryError
        block[0] = NULL
        # A whole cache line at each end, so that threads share none.
        block[0] = allocate(count * sizeof(double) + 128)
        return <double*>((<size_t>block[0] + 63) // 64 * 64)

    @cython.final
    cdef int32_t* integers(self, Py_ssize_t count) except NULL:
        return <int32_t*>self.doubles(count // 2 + 1)

    @cython.final
    cdef const int32_t* indices(self, array) except? NULL:
        self.arrays.append(array)
        return <const int32_t*>address_of(array, sizeof(int32_t))

    @cython.final
    cdef netc_sparse matrix(self, rows):
        cdef const double* values = <const double*>address_of(rows.values, sizeof(double))
        self.arrays.append(rows)
        return netc_sparse(
            len(rows.starts) - 1, self.indices(rows.starts), self.indices(rows.columns), values
        )


cdef inline void fill(double* row, double value) noexcept nogil:
    cdef int stage
    for stage in range(STAGES):
        row[stage] = value


cdef inline double sign_of(double value) noexcept nogil:
    return value if isnan(value) else (value > 0) - (value < 0)


cdef void halve(const double* points, double* left, double* right) noexcept nogil:
    """The control points of both halves of a polynomial, by de Casteljau's rule."""
    cdef int level, i
    memcpy(right, points, (STAGES + 1) * sizeof(double))
    for level in range(STAGES + 1):
        left[level] = right[0]
        for i in range(STAGES - level):
            right[i] = 0.5 * (right[i] + right[i + 1])
