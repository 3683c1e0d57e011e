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
    """Only a switch in an event's condition ends a step. One in a rate waits for the next step."""

    cdef netc_tape conditions_steady, conditions_same, pulse

    def __cinit__(self, Job job, *_):
        self.conditions_steady = job.tape("conditions_steady")
        self.conditions_same, self.pulse = job.tape("conditions_same"), job.tape("pulse")

    cdef void plan(self, bint disturbed) noexcept nogil:
        cdef double time = self.get(TIME), later
        self.barrier = fmin(self.next_event_time(), self.output_time())
        if self.switch_time < self.barrier and self.conditions_same.length:
            self.barrier = fmin(self.barrier, self.condition_switch())
        if self.cut(time, self.job.dt) and self.switch_time < self.get(DUE):
            # The steps stay as they are cut, and pause at the first start that has the new rates.
            later = floor((self.get(DUE) - self.switch_time) / self.get(STEP))
            later = fmin(later, self.get(LEFT) - 1)
            self.put(DUE, self.get(DUE) - later * self.get(STEP))
            self.put(LEFT, self.get(LEFT) - later)

    @cython.final
    cdef double condition_switch(self) noexcept nogil:
        if not self.probe(self.conditions_same, self.switch_time, self.switch_time):
            return self.switch_time
        return self.search(
            self.conditions_steady, self.conditions_same, self.switch_time, self.barrier
        )

    cdef void catch_up(self) noexcept nogil:
        """Fails on a pulse that no step reads, or that one would read for over twice its length."""
        cdef double time = self.get(TIME), step = self.get(STEP), piece, length
        while self.switch_time <= time and not self.failure:
            piece = self.switch_time
            self.put(PIECE, piece)
            self.evaluate(self.job.constants)
            self.find_switch()
            length = self.switch_time - piece
            if self.switch_time <= time:
                if length > self.resolution(piece):
                    self.refuse_pulse(time - step, time, length)
            elif length < step / 2 and time < self.job.end:
                self.refuse_pulse(time - step, piece + step / 2, length)

    @cython.final
    cdef void refuse_pulse(self, double before, double after, double length) noexcept nogil:
        if self.pulse.length and self.probe(self.pulse, before, after):
            self.fail(SHORT_PULSE, <int>self.get(ANSWER) - 1, length)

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
