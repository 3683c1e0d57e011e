# Switches: the times at which a test or a floor of time changes its value.
#
# The tape "steady" proves by interval arithmetic that none changes over an interval, so the search
# cannot step over a pulse. The tape "same" compares their values at one time with those at PIECE.

cdef enum:
    MOST_PROBES = 5_000_000
    MOST_UNRESOLVED = 2000


cdef class Switching(Eventful):
    cdef double switch_time
    cdef Py_ssize_t switches_passed
    cdef int unresolved  # Switches in a row that were too close together for the search to tell apart.
    cdef Growing* known_switches  # Those that a worker's runs share, if they share them.

    @cython.final
    cdef void find_switch(self) noexcept nogil:
        """Sets `switch_time` to the first switch after PIECE."""
        cdef Growing* known = self.known_switches
        cdef double* entry
        cdef double piece = self.get(PIECE)
        cdef bint is_close, is_restless
        if not self.job.steady.length:
            self.switch_time = INFINITY
        elif known != NULL and self.switches_passed < known.size:
            self.switch_time = known.items[self.switches_passed]
        else:
            self.switch_time = self.search(self.job.steady, self.job.same, piece, self.job.end)
            # Switches can pile up without end, as those of mod(1, t) do at 0.
            is_close = self.switch_time - piece < 8 * self.resolution(piece)
            self.unresolved = self.unresolved + 1 if is_close else 0
            if known != NULL and self.switches_passed == known.size and known.size < 1 << 20:
                entry = grow(known, 1)
                if entry != NULL:
                    entry[0] = self.switch_time
        self.switches_passed += 1
        is_restless = self.switches_passed > 10_000_000 or self.unresolved > MOST_UNRESOLVED
        if is_restless and not self.job.switches_use_state:
            self.fail(RESTLESS_SWITCH, 0, 0)

    cdef void catch_up(self) noexcept nogil:
        """Where a step may end beyond switches: passes them."""

    @cython.final
    cdef inline double resolution(self, double time) noexcept nogil:
        cdef double span = self.job.end - self.job.start
        return fmax(1e-10 * fmin(span, fmax(fabs(time), 1e-6 * span)), 1e-15 * fabs(time))

    @cython.final
    cdef inline bint probe(self, netc_tape tape, double low, double high) noexcept nogil:
        self.put(PROBE_LOW, low)
        self.put(PROBE_HIGH, high)
        self.evaluate(tape)
        return self.get(ANSWER) != 0

    @cython.final
    cdef double search(self, netc_tape steady, netc_tape same, double low, double end) noexcept nogil:
        cdef double width = end - low, high, finest
        cdef int _
        for _ in range(MOST_PROBES):
            if low >= end:
                return INFINITY
            # Where a curve only grazes its threshold, intervals prove nothing: compare the ends.
            finest = self.resolution(low)
            high = fmin(low + fmax(width, finest), end)
            if self.probe(steady, low, high):
                low, width = high, 2 * fmax(width, finest)
            elif width > finest:
                width /= 2
            elif self.probe(same, high, high):
                low = high
            else:
                return self.bisect(same, low, high)
        self.fail(RESTLESS_SWITCH, 0, 0)
        return INFINITY

    @cython.final
    cdef double bisect(self, netc_tape same, double low, double high) noexcept nogil:
        """The first number after `low` at which a value differs."""
        cdef double middle = low + (high - low) / 2
        while low < middle < high:
            if self.probe(same, middle, middle):
                low = middle
            else:
                high = middle
            middle = low + (high - low) / 2
        return high
