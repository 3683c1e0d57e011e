# Follows one run of the SDE, to tell whether a count was too few for it while that mattered.
#
# It matters if a count reaches zero without ever being large, multiplies from a few, or is small
# where whole numbers make a difference: in a test, or in picking pairs.
# It does not matter that a count starts empty and is fed, or fades after a large peak.

cdef double FEW = 3, TROUGH = 10, REGROWN = 30
cdef double SMALL_PEAK = 20, MODEST_PEAK = 50, MINOR_OUTBREAK = 100
cdef double DEEP_CUT = 0.01  # Of its peak: a deficit in a state that has no demographic noise.


cdef struct Count:
    double first, peak, latest, jump
    bint is_counted, is_tested, is_trigger, multiplies
    bint is_alive, was_scarce, hit_zero, died, is_doubtful


@cython.final
cdef class Census(Owner):
    cdef Count* each
    cdef int size
    cdef Block feed, growth
    cdef netc_sparse parents  # In the loops by which states multiply.
    cdef const int32_t* loops  # The number of each state's loop.
    cdef int32_t* is_robust  # By loop.

    def __init__(self, Job job):
        described = job.program.diffusion.census
        self.feed, self.growth = job.block("feed"), job.block("growth")
        self.size, self.parents = self.feed.size, self.matrix(described.parents)
        self.loops, self.is_robust = self.indices(described.loops), self.integers(self.size)
        self.each = <Count*>self.doubles(self.size * (sizeof(Count) // sizeof(double) + 1))
        for i in range(self.size):
            self.each[i].is_counted = described.is_counted[i]
            self.each[i].jump = described.jumps[i]
            self.each[i].is_tested = described.is_tested[i]
            self.each[i].is_trigger = described.is_trigger[i]
            self.each[i].multiplies = self.parents.starts[i] < self.parents.starts[i + 1]

    cdef void begin(self, Lane run) noexcept nogil:
        cdef Count* count
        cdef int i
        for i in range(self.size):
            count = &self.each[i]
            count.first = count.peak = count.latest = run.get(run.job.state.start + i)
            count.was_scarce = count.hit_zero = count.died = count.is_doubtful = False

    cdef void note_deficits(self, Lane run) noexcept nogil:
        """Before a step is corrected."""
        cdef Count* count
        cdef int i
        for i in range(self.size):
            count = &self.each[i]
            count.peak = fmax(count.peak, run.get(run.job.state.start + i))
            if not is_below_zero(run, i):
                continue
            if count.is_counted:
                count.hit_zero = True
                count.died |= count.first > 0 or count.peak >= FEW
            else:
                count.is_doubtful |= -run.get(run.job.next.start + i) > DEEP_CUT * count.peak

    cdef void note_states(self, Lane run) noexcept nogil:
        cdef int i
        for i in range(self.size):
            self.each[i].latest = run.get(run.job.state.start + i)
            self.each[i].peak = fmax(self.each[i].peak, self.each[i].latest)

    cdef void note_trigger(self) noexcept nogil:
        """A condition has turned true at the latest counts."""
        cdef int i
        for i in range(self.size):
            self.each[i].is_doubtful |= self.each[i].is_trigger and self.each[i].latest < TROUGH

    cdef void note_event(self, Lane run) noexcept nogil:
        """What an event has restocked did not grow back by itself."""
        cdef double gain
        cdef int i, j
        for i in range(self.size):
            gain = run.get(run.job.state.start + i) - self.each[i].latest
            if self.each[i].multiplies and gain >= FEW:
                for j in range(self.size):
                    self.each[j].was_scarce &= self.loops[j] != self.loops[i]

    cdef void look(self, Lane run) noexcept nogil:
        """After the tape "inspect"."""
        cdef Count* count
        cdef double level
        cdef bint grows_alone
        cdef int i
        self.note_states(run)
        for i in range(self.size):
            self.each[i].is_alive = self.each[i].multiplies and self.level(run, i) >= self.few(i)
        self.find_robust_loops()
        for i in range(self.size):
            count, level = &self.each[i], self.level(run, i)
            if not (count.multiplies and count.is_counted and level > 0):
                continue
            grows_alone = run.get(self.growth.start + i) > 0
            if not self.is_robust[self.loops[i]] or (level < self.few(i) and grows_alone):
                count.was_scarce |= level < self.few(i)
            elif count.was_scarce and count.latest >= REGROWN:
                count.is_doubtful = True

    cdef inline double level(self, Lane run, int i) noexcept nogil:
        """The count, and those that other states will add within one stay in it."""
        return self.each[i].latest + run.get(self.feed.start + i)

    cdef inline double few(self, int i) noexcept nogil:
        """A state that sinks this low in a trough may have sunk lower between two looks."""
        return TROUGH if self.each[i].peak >= MINOR_OUTBREAK else FEW

    cdef void find_robust_loops(self) noexcept nogil:
        """Those with a cycle of states that all hold more than a few."""
        cdef bint changed = True, has_parent
        cdef int i, k
        while changed:
            changed = False
            for i in range(self.size):
                has_parent = False
                for k in range(self.parents.starts[i], self.parents.starts[i + 1]):
                    has_parent |= self.each[self.parents.columns[k]].is_alive
                if self.each[i].is_alive and not has_parent:
                    self.each[i].is_alive, changed = False, True
        memset(self.is_robust, 0, self.size * sizeof(int32_t))
        for i in range(self.size):
            self.is_robust[self.loops[i]] |= self.each[i].is_alive

    cdef int end(self, Lane run, int64_t* doubts) noexcept nogil:
        """Adds the run to the tally of each state that counts, and says for how many."""
        cdef Count* count
        cdef int i, found = 0
        self.note_states(run)
        for i in range(self.size):
            count = &self.each[i]
            if count.is_tested and (count.peak != count.first or count.latest != count.first):
                count.is_doubtful |= count.peak < MODEST_PEAK
            if count.is_counted and count.jump > FEW and count.latest != count.first:
                count.is_doubtful |= count.peak < SMALL_PEAK * count.jump
            if count.hit_zero:
                count.is_doubtful |= count.peak < SMALL_PEAK
            if count.died:
                count.is_doubtful |= count.peak < MODEST_PEAK
                count.is_doubtful |= count.peak < MINOR_OUTBREAK and count.multiplies
            if count.is_doubtful and run.job.matters[i]:
                doubts[i] += 1
                found += 1
        return found
