# Runs that take equal steps from each time that matters to the next.

cdef class Stepping(Run):
    cdef void start(self, Py_ssize_t index) noexcept nogil:
        self.put(LEFT, 0)
        self.put(STEP, 0)
        Run.start(self, index)

    @cython.final
    cdef inline bint cut(self, double time, double dt) noexcept nogil:
        """Divides the time to the next output or barrier into equal steps no longer than dt.

        If that is but an instant, the run arrives there instead, and this is false.
        """
        cdef double due = fmin(self.barrier, self.output_time()), steps
        if self.get(LEFT) > 0 and due == self.get(DUE):
            return True
        if is_instant(time, due):
            self.copy(self.job.next, self.job.state)
            self.put(TIME, due)
            self.arrive()
            return False
        # A week between times such as 1950.0137 and 1950.0329 is seven days, to their last digits.
        steps = (due - time - fmin(8 * least_advance(due), 1e-3 * dt)) / dt * (1 - 1e-9)
        steps = <double><int64_t>fmax(0, fmin(steps, 1e18)) + 1
        self.put(DUE, due)
        self.put(LEFT, steps)
        # The step is folded into the constants, so an even grid's round-off must not change it.
        if fabs(due - time - steps * self.get(STEP)) > 1e-12 * (due - time):
            self.put(STEP, (due - time) / steps)
            self.evaluate(self.job.constants)
        return True


cdef class Multinomial(Stepping):
    cdef void plan(self, bint disturbed) noexcept nogil:
        self.cut(self.get(TIME), self.job.dt)

    cdef void attend(self) noexcept nogil:
        if not self.get(ALERT) or self.step_is_valid():
            self.accept()
            self.arrive()

    @cython.final
    cdef bint step_is_valid(self) noexcept nogil:
        cdef int offender = self.first_offender(self.job.next)
        if self.rates_are_valid(self.get(TIME)) and offender >= 0:
            self.fail(NOT_FINITE, offender, self.get(self.job.next.start + offender))
        return not self.failure
