# Runs of the SDE, and what happens when a step would take a state below zero.

@cython.final
cdef class EulerMaruyama(Run):
    cdef double plain_until  # Before this time, an output needs only the states to be written.

    cdef void start(self, Py_ssize_t index) noexcept nogil:
        self.put(LEFT, 0)
        self.put(STEP, 0)
        Run.start(self, index)

    cdef void plan(self, bint disturbed) noexcept nogil:
        self.plain_until = -INFINITY if self.job.observe.length else fmin(self.barrier, self.job.end)
        self.divide(self.get(TIME))

    cdef inline void divide(self, double time) noexcept nogil:
        """Divides the time to the next output or barrier into equal steps no longer than dt."""
        cdef double due = fmin(self.barrier, self.output_time()), steps
        if self.get(LEFT) > 0 and due == self.get(DUE):
            return
        if is_instant(time, due):
            self.copy(self.job.next, self.job.state)
            self.put(TIME, due)
            self.arrive()
            return
        steps = <double><int64_t>((due - time) / self.job.dt * (1 - 1e-9)) + 1
        self.put(DUE, due)
        self.put(LEFT, steps)
        # The step is folded into the constants, so round-off in an even grid must not change it.
        if fabs(due - time - steps * self.get(STEP)) > 1e-12 * (due - time):
            self.put(STEP, (due - time) / steps)
            self.evaluate(self.job.constants)

    cdef void attend(self) noexcept nogil:
        cdef int offender
        if not (self.get(ALERT) or self.get(NEXT_TIME) >= self.plain_until):
            # Just an output of states, which is by far the commonest case.
            self.write(self.frame + (self.job.next.start - self.job.state.start) * self.stride)
            self.divide(self.get(NEXT_TIME))
            return
        if self.get(ALERT):
            if not self.rates_are_valid(self.get(TIME)):
                return
            if self.first_offender(self.job.next) >= 0:
                self.redo()
        # An infinity raises no alert by itself, but it stays, so the look at the end finds it.
        offender = self.first_offender(self.job.next)
        if offender >= 0:
            self.fail(NOT_FINITE, offender, self.get(self.job.next.start + offender))
            return
        self.accept()
        self.arrive()

    cdef void redo(self) noexcept nogil:
        """Takes the step again, flow by flow, limiting each to what its sources hold.

        Flows move whole changes, so conserved totals stay. A flow that has no rate has no noise,
        so what is extinct stays extinct.
        """
        cdef double spread
        cdef int flow, slot, _
        cdef bint held_back
        self.corrections += 1
        self.evaluate(self.job.flows)
        for flow in range(self.job.spread.size):
            slot, spread = self.job.flow.start + flow, self.get(self.job.spread.start + flow)
            self.put(slot, self.get(slot) + spread * netc_normal(self.stream, self.stride))
        self.copy(self.job.state, self.job.next)
        # A flow held back in one pass may find its source refilled by a later flow.
        for _ in range(3):
            held_back = False
            for flow in range(self.job.flow.size):
                held_back |= self.move(flow)
            if not held_back:
                break

    cdef bint move(self, int flow) noexcept nogil:
        """Moves as much of a flow as there is room for. Says whether any of it is left."""
        cdef double wanted = self.get(self.job.flow.start + flow), amount = wanted, size, value
        cdef int entry, state
        if wanted == 0:
            return False
        for entry in range(self.job.change_starts[flow], self.job.change_starts[flow + 1]):
            state, size = self.job.change_states[entry], self.job.change_sizes[entry]
            value = self.get(self.job.next.start + state)
            if self.job.domains[state] != REAL and value + size * amount < 0:
                amount = -value / size
        for entry in range(self.job.change_starts[flow], self.job.change_starts[flow + 1]):
            state, size = self.job.change_states[entry], self.job.change_sizes[entry]
            value = self.get(self.job.next.start + state)
            if self.job.domains[state] != REAL and size * amount < 0 and amount == -value / size:
                value = 0  # Exactly, whatever the round-off.
            else:
                value += size * amount
            self.put(self.job.next.start + state, value)
        self.put(self.job.flow.start + flow, wanted - amount)
        return amount != wanted
