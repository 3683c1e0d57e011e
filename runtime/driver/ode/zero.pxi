# What happens to a state near zero: it is not driven through it, nor lost to underflow.

cdef enum:
    ACQUITTED = 2  # In `may_cross`: it starts at 0 or more.


@cython.final
cdef class Zero(Owner):
    cdef Path path
    cdef double floor
    cdef int32_t* may_cross  # In this step: it starts below zero, or its rates take it there.
    cdef int32_t* is_suspect
    cdef double* slopes
    cdef int sunk_count
    cdef bint is_uneven, has_resurfaced
    cdef int culprit  # The first state to rise from the floor again, or else to reach it, or -1.

    def __init__(self, Job job, Path path):
        self.path, self.floor = path, job.floor
        self.is_uneven = job.is_check
        self.may_cross, self.is_suspect = self.integers(path.size), self.integers(path.size)
        self.slopes = path.rows(path.size)

    cdef void reset(self) noexcept nogil:
        memset(self.path.source, 0, self.path.size * sizeof(double))
        self.sunk_count, self.culprit, self.has_resurfaced = 0, -1, False

    cdef bint respects(self, bint is_young) noexcept nogil:
        """False if the step takes a state clearly below zero, though at zero its drift is not."""
        cdef bint has_suspects = False
        cdef double lowest
        cdef int i, stage
        for i in range(self.path.state_count):
            lowest = 0
            for stage in range(STAGES):
                lowest = fmin(lowest, self.path.moves[STAGES * i + stage])
            self.may_cross[i] = self.path.start[i] < 0
            self.is_suspect[i] = self.path.start[i] >= 0 and self.path.start[i] + lowest < 0
            has_suspects |= self.is_suspect[i]
        if not has_suspects:
            return True
        while self.acquit():
            pass
        for i in range(self.path.state_count):
            if self.is_suspect[i] and self.path.end(i) < -self.path.allowed(i):
                if not (is_young and self.path.start[i] == 0):
                    return False
        return True

    cdef bint acquit(self) noexcept nogil:
        """Clears the suspects that would fall even from zero. They may then take others along."""
        cdef bint found = False
        cdef double* row
        cdef int i, stage
        self.path.place_stages()
        for i in range(self.path.state_count):
            row = self.path.row(self.path.slots[i])
            for stage in range(STAGES if self.is_suspect[i] else 0):
                row[stage] = fmax(row[stage], 0)
        self.path.find_slopes(self.slopes)
        for i in range(self.path.state_count):
            for stage in range(STAGES if self.is_suspect[i] else 0):
                if self.path.start[i] + self.path.moves[STAGES * i + stage] < 0:
                    if not self.slopes[STAGES * i + stage] >= 0:
                        self.is_suspect[i], self.may_cross[i], found = False, ACQUITTED, True
        return found

    cdef inline bint is_only_error(self, int i, double value) noexcept nogil:
        """Whether a value below zero is no more than the step's error, or its round-off."""
        if self.may_cross[i]:
            return self.may_cross[i] == ACQUITTED and -value <= 1e-13 * fabs(self.path.move(i))
        return self.is_suspect[i] or -value <= self.path.allowed(i) + 10 * self.path.errors[i]

    cdef bint tidy(self) noexcept nogil:
        """Looks at the new start. Says whether it changed a state or its drift.

        A state that falls below the floor gets just the source that holds it there. So it costs no
        more steps, and can still grow back, though too soon: `culprit` reports that.
        """
        cdef bint changed = False
        cdef double value, slope, lift
        cdef int i
        for i in range(self.path.state_count):
            value = self.path.start[i]
            if value < 0 and self.is_only_error(i, value):
                self.path.start[i], changed = 0, True
            elif self.path.source[i] and fabs(value) > RESURFACED * self.floor:
                self.release(i)
                changed = True
                if not self.has_resurfaced:
                    self.culprit, self.has_resurfaced = i, True
            elif 0 < fabs(value) < 0.01 * self.floor:
                slope = self.path.slopes[STAGES * i + LAST]
                if sign_of(slope) == -sign_of(value) == sign_of(self.path.move(i)):
                    self.sunk_count += self.path.source[i] == 0
                    self.culprit = i if self.culprit < 0 else self.culprit
                    lift = fmin(self.floor / fabs(value), 1e4)
                    if self.is_uneven:  # So that ratios of sunken states differ too.
                        lift *= 1 + 0.618 * i % 1
                    self.path.source[i] = (self.path.source[i] - slope) * lift
                    changed = True
        return changed

    cdef void release(self, int i) noexcept nogil:
        self.sunk_count -= self.path.source[i] != 0
        self.path.source[i] = 0


cdef double RESURFACED = 1e10  # Times the floor.
