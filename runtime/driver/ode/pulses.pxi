# Keeps a step from passing over a smooth but narrow pulse.
#
# The stages see a function only where they sample it. Interval bounds see all of it, so a step is
# too long if one gap between its stages holds most of what a curved function does.

@cython.final
cdef class Pulses:
    cdef Path path
    cdef netc_tape tape
    cdef Block block, before

    def __init__(self, Job job, Path path):
        self.path, self.before = path, job.next
        self.tape, self.block = job.tape("curves"), job.block("curve")

    cdef bint are_resolved(self) noexcept nogil:
        cdef const double* row
        cdef double least, most, widest
        cdef int i, stage
        self.path.place_stages()
        self.shift(self.path.row(TIME), self.path.row(NEXT_TIME), self.path.time)
        for i in range(self.before.size):
            self.shift(self.path.row(self.path.slots[i]), self.path.row(self.before.start + i), self.path.start[i])
        self.path.evaluate(self.tape)
        for i in range(self.block.start, self.block.start + self.block.size, 3):
            row = self.path.row(i)  # The width of the bounds, then the values before and after each gap.
            least = most = row[STAGES]
            widest = 0
            for stage in range(STAGES):
                widest = fmax(row[stage], widest)
                least = fmin(least, row[2 * STAGES + stage])
                most = fmax(most, row[2 * STAGES + stage])
            if widest > 0.6 * (most - least) and widest > 0.05 * fmax(most, -least):
                return False
        return True

    cdef inline void shift(self, const double* stages, double* before, double first) noexcept nogil:
        before[0] = first
        memcpy(before + 1, stages, LAST * sizeof(double))
