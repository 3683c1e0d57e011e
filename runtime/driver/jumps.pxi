# Runs of the jump methods.

cdef class Jumping(Run):
    cdef Growing* log  # (run, time, row) for each jump, if the caller wants them.

    cdef void plan(self, bint disturbed) noexcept nogil:
        self.put(DUE, fmin(self.barrier, self.output_time()))


@cython.final
cdef class Gillespie(Jumping):
    """The kernel steps past DUE, and the state that it kept from before the jump is recorded."""

    cdef void attend(self) noexcept nogil:
        cdef double jump_time = self.get(NEXT_TIME), reach
        cdef bint alert = self.get(ALERT) != 0
        if alert and not self.rates_are_valid(self.get(TIME)):
            return
        reach = fmin(jump_time, self.barrier)
        while self.output_time() < reach:
            self.record()
            if self.finished:
                return
        if jump_time >= self.barrier:
            # Waiting times have no memory, so a jump that lies beyond a barrier is simply dropped.
            self.put(TIME, self.barrier)
            self.arrive()
            return
        if self.log != NULL:
            self.log_jump(jump_time)
        if alert:
            self.accept()
            self.arrive()
            return
        self.put(DUE, fmin(self.output_time(), self.barrier))

    cdef void log_jump(self, double time) noexcept nogil:
        cdef double* entry
        if self.get(ROW) >= 0:
            entry = grow(self.log, 3)
            if entry == NULL:
                self.fail(NO_MEMORY, -1, 0)
                return
            entry[0], entry[1], entry[2] = self.job.first_run + self.index, time, self.get(ROW)
