# Follows one run of the SDE, to tell whether the diffusion itself differs from the jumps.
#
# The two have the same means and covariances as long as rates are linear, however small the counts.
# They part where a few individuals multiply, where an event tests or rounds a few, where a rate
# bends over single individuals, and where the lifetimes of a few decide a large count.

cdef double FEW = 3, PLENTY = 10, REGROWN = 30, FEW_FOR_AN_EVENT = 10, FEW_TO_ROUND = 25
cdef double FEW_TO_FEED = 5, GONE = 0.5
cdef double BEND = 0.3  # The share of a rate's second difference that is taken for its error.
cdef double TOLERATED = 0.02  # Of the smallest count that a row changes.


cdef enum:
    BENDS_EVERY = 3  # Looks.


cdef struct Count:
    double latest, most, jump
    bint is_counted, is_trigger, is_rounded, multiplies
    bint is_alive, was_scarce, has_fed, is_doubtful


cdef struct Bias:
    # Of one row.
    double rate, bend
    double now, integral  # Its error, as a share of the count.


@cython.final
cdef class Census(Owner):
    cdef Count* each
    cdef Bias* rows
    cdef int size
    cdef Block feed, growth, pairs, brood
    cdef netc_sparse broods
    cdef netc_tape inspection
    cdef netc_sparse parents  # In the loops by which states multiply.
    cdef const int32_t* loops  # The number of each state's loop.
    cdef int32_t* is_robust  # By loop.
    cdef double began, looked
    cdef int64_t looks

    def __init__(self, Job job):
        described = job.program.diffusion.census
        self.feed, self.growth = job.block("feed"), job.block("growth")
        self.pairs, self.inspection = job.block("pairs"), job.tape("inspect")
        self.size, self.parents = self.feed.size, self.matrix(described.parents)
        self.brood, self.broods = job.block("brood"), self.matrix(described.broods)
        self.loops, self.is_robust = self.indices(described.loops), self.integers(self.size)
        self.each = <Count*>self.doubles(self.size * (sizeof(Count) // sizeof(double) + 1))
        self.rows = <Bias*>self.doubles(self.pairs.size * sizeof(Bias) // sizeof(double))
        for i in range(self.size):
            self.each[i].is_counted = described.is_counted[i]
            self.each[i].jump = described.jumps[i] if described.is_counted[i] else 0
            self.each[i].is_trigger = described.is_trigger[i]
            self.each[i].is_rounded = described.is_rounded[i]
            self.each[i].multiplies = self.parents.starts[i] < self.parents.starts[i + 1]

    cdef void begin(self, Lane run) noexcept nogil:
        cdef int i
        self.note_states(run)
        self.began = self.looked = run.get(TIME)
        self.looks = 0
        memset(self.rows, 0, self.pairs.size * sizeof(Bias))
        for i in range(self.size):
            self.each[i].was_scarce = self.each[i].has_fed = self.each[i].is_doubtful = False
            self.each[i].most = self.each[i].latest

    cdef void note_states(self, Lane run) noexcept nogil:
        cdef int i
        for i in range(self.size):
            self.each[i].latest = run.get(run.job.state.start + i)

    cdef void note_trigger(self) noexcept nogil:
        """A condition has turned true at the latest counts."""
        cdef int i
        for i in range(self.size):
            if self.each[i].is_trigger and self.each[i].latest < FEW_FOR_AN_EVENT:
                self.each[i].is_doubtful = True

    cdef void note_event(self, Lane run) noexcept nogil:
        """What an event has restocked did not grow back by itself."""
        cdef double gain
        cdef int i, j
        for i in range(self.size):
            gain = run.get(run.job.state.start + i) - self.each[i].latest
            if self.each[i].is_rounded and gain and 0 < self.each[i].latest < FEW_TO_ROUND:
                self.each[i].is_doubtful = True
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
        self.looks += 1
        if self.brood.size:
            self.follow_broods(run)
        if self.pairs.size and self.looks % BENDS_EVERY == 2:
            self.find_bends(run)
            self.add_biases(run, run.get(TIME) - self.looked)
            self.looked = run.get(TIME)
        self.follow_stages(run)
        for i in range(self.size):
            self.each[i].is_alive = self.each[i].multiplies and self.level(run, i) >= FEW
        self.find_robust_loops()
        for i in range(self.size):
            count, level = &self.each[i], self.level(run, i)
            if not (count.multiplies and count.is_counted and level > 0):
                continue
            grows_alone = run.get(self.growth.start + i) > 0
            if not self.is_robust[self.loops[i]] or (level < FEW and grows_alone):
                count.was_scarce |= level < FEW
            elif count.was_scarce and count.latest >= REGROWN:
                count.is_doubtful = True

    cdef void follow_broods(self, Lane run) noexcept nogil:
        """Finds the counts that were never more than a few, fed a large one, and have died out."""
        cdef Count* count
        cdef double brood, fed
        cdef int i, k
        for i in range(self.size):
            count = &self.each[i]
            count.most = fmax(count.most, count.latest)
            for k in range(self.broods.starts[i], self.broods.starts[i + 1]):
                brood, fed = run.get(self.brood.start + k), self.each[self.broods.columns[k]].latest
                # A brood below the root of the count is lost in that count's own noise.
                if brood >= PLENTY and REGROWN <= fed <= brood * brood:
                    count.has_fed |= run.job.matters[self.broods.columns[k]]
            count.is_doubtful |= count.has_fed and count.most < FEW_TO_FEED and count.latest < GONE

    cdef void follow_stages(self, Lane run) noexcept nogil:
        """Works "feed" out anew as the empty stages below a well-stocked one fill, one by one."""
        cdef bint is_filling = True
        cdef int i
        memset(self.is_robust, 0, self.size * sizeof(int32_t))
        for i in range(self.size):
            self.is_robust[self.loops[i]] |= self.each[i].latest >= PLENTY
        while is_filling:
            is_filling = False
            for i in range(self.size):
                if self.each[i].multiplies and self.is_robust[self.loops[i]]:
                    if run.get(run.job.state.start + i) < PLENTY <= self.level(run, i):
                        run.put(run.job.state.start + i, self.level(run, i))
                        is_filling = True
            if is_filling:
                run.evaluate(self.inspection)
        for i in range(self.size):
            run.put(run.job.state.start + i, self.each[i].latest)

    cdef inline double level(self, Lane run, int i) noexcept nogil:
        """The count, and those that other states will add within one stay in it."""
        return self.each[i].latest + run.get(self.feed.start + i)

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

    cdef void find_bends(self, Lane run) noexcept nogil:
        """Each rate's second difference, as every count loses and gains one jump, or nearly all."""
        cdef double step
        cdef int turn, side, row, i
        for turn in range(3):
            side = 0 if turn == 2 else 2 * turn - 1  # The true state comes last, and stays.
            for i in range(self.size):
                step = fmin(self.each[i].jump, fabs(self.each[i].latest) * (1 - 1e-9))
                run.put(run.job.state.start + i, self.each[i].latest + side * step)
            run.evaluate(run.job.rates)
            for row in range(self.pairs.size):
                self.rows[row].rate = run.get(run.job.rate.start + row)
                if turn == 0:
                    self.rows[row].bend = 0
                self.rows[row].bend += self.rows[row].rate * (1 if side else -2)

    cdef void add_biases(self, Lane run, double elapsed) noexcept nogil:
        """An error in a row's firings lasts until the row has turned the count over."""
        cdef const netc_sparse* changes = &run.job.flow_changes
        cdef Bias* own
        cdef double count, error, turnover
        cdef int row, k
        for row in range(self.pairs.size):
            own, count = &self.rows[row], INFINITY
            error = BEND * fabs(own.bend) + run.get(self.pairs.start + row)
            if not (own.now or 1e-9 * own.rate < error < INFINITY):
                continue
            for k in range(changes.starts[row], changes.starts[row + 1]):
                if changes.columns[k] < self.size and run.job.matters[changes.columns[k]]:
                    count = fmin(count, self.each[changes.columns[k]].latest / fabs(changes.values[k]))
            turnover = elapsed / (count + 1)
            if error < INFINITY:
                own.now = (own.now + error * turnover) / (1 + fmax(0, own.rate) * turnover)
            own.integral += own.now * elapsed

    cdef bint end(self, Lane run, int64_t* doubts) noexcept nogil:
        """Adds the run to the tally of each state, and then of each row, that it leaves in doubt."""
        cdef bint is_doubtful, found = False
        cdef int i
        for i in range(self.size + self.pairs.size):
            if i < self.size:
                is_doubtful = self.each[i].is_doubtful and run.job.matters[i]
            else:
                is_doubtful = self.rows[i - self.size].integral > TOLERATED * (self.looked - self.began)
            doubts[i] += is_doubtful
            found |= is_doubtful
        return found
