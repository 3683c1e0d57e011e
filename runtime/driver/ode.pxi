# Runs of the ODE.

@cython.final
cdef class Deterministic(Run):
    """SciPy takes the steps, and calls in here for everything else."""

    cdef netc_tape drift_tape, crossing_tape, forcing_tape
    cdef Block drift_block, crossing_block, forcing_block
    cdef object drift_array
    cdef double[::1] drift_values
    cdef readonly int64_t evaluations

    def __cinit__(self, Job job, *_):
        self.drift_tape, self.drift_block = job.tape("drift"), job.block("drift")
        self.crossing_tape, self.crossing_block = job.tape("crossings"), job.block("crossing")
        self.forcing_tape, self.forcing_block = job.tape("forcing"), job.block("forcing")
        self.drift_values = self.drift_array = np.zeros(job.state.size)

    def begin(self, Py_ssize_t index):
        self.evaluations = 0
        self.start(index)

    @property
    def time(self):
        return self.get(TIME)

    @property
    def outputs_done(self):
        return self.next_output

    cdef void place(self, double time, const double* state) noexcept nogil:
        cdef int i
        self.put(TIME, time)
        for i in range(self.job.state.size):
            self.put(self.job.state.start + i, state[i])

    cdef bint find_drift(self) noexcept nogil:
        cdef bint finite = True
        cdef int i
        self.evaluate(self.drift_tape)
        for i in range(self.drift_block.size):
            self.drift_values[i] = self.get(self.drift_block.start + i)
            finite &= isfinite(self.drift_values[i]) != 0
        return finite

    def drift(self, double time, const double[::1] state):
        """The drift, in an array that the next call overwrites. Raises `FloatingPointError`."""
        cdef int i
        self.evaluations += 1
        self.place(time, &state[0])
        if not self.find_drift():
            # A solver overshoots zero by its tolerance, where a root or a power is not defined.
            for i in range(self.job.state.size):
                if state[i] < 0 and self.job.domains[i] != REAL and state[i] > -1e-5:
                    self.put(self.job.state.start + i, 0)
            if not self.find_drift():
                self.blame()
                raise FloatingPointError
        return self.drift_array

    cdef void blame(self) noexcept nogil:
        cdef int row
        self.evaluate(self.job.rates)
        for row in range(self.job.rate.size):
            if not isfinite(self.get(self.job.rate.start + row)):
                self.fail(BAD_RATE, row, self.get(self.job.rate.start + row))
                return
        for row in range(self.drift_block.size):
            if not isfinite(self.drift_values[row]):
                self.fail(NOT_FINITE, row, self.drift_values[row])
                return

    def crossings(self, double time, const double[::1] state):
        """The values of the tests whose change must stop the solver."""
        self.place(time, &state[0])
        self.evaluate(self.crossing_tape)
        return [self.get(self.crossing_block.start + i) for i in range(self.crossing_block.size)]

    def forcing(self, const double[::1] edges):
        """For the window that ends at each edge: each function of time's bounds, and last value."""
        cdef Py_ssize_t edge, i, count = self.forcing_block.size // 3
        cdef double[:, :, ::1] found = np.empty((3, len(edges), count))
        for edge in range(edges.shape[0]):
            self.probe(self.forcing_tape, edges[max(edge - 1, 0)], edges[edge])
            for i in range(3 * count):
                found[i % 3, edge, i // 3] = self.get(self.forcing_block.start + i)
        return np.asarray(found)

    def pass_outputs(self, const double[:, ::1] states):
        """Records the next outputs, which lie before any barrier."""
        cdef Py_ssize_t i
        for i in range(states.shape[0]):
            self.place(self.output_time(), &states[i, 0])
            self.record()

    def arrive_at(self, double time, const double[::1] state):
        self.place(time, &state[0])
        self.arrive()


@cython.final
cdef class RungeKutta(Run):
    """A run of the ODE in a kernel's lane. One that it gives up gets a stop time of -infinity."""

    cdef void start(self, Py_ssize_t index) noexcept nogil:
        self.put(LEFT, 1e-5 * (self.job.end - self.job.start))
        self.put(MISSES, 0)
        Run.start(self, index)

    cdef void plan(self, bint disturbed) noexcept nogil:
        self.put(DUE, fmin(self.barrier, self.output_time()))

    cdef void attend(self) noexcept nogil:
        if self.get(ALERT):
            self.job.stop_times[self.index], self.finished = -INFINITY, True
        else:
            self.accept()
            self.arrive()
