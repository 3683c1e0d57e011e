# Gillespie runs of large networks, one at a time, at a cost per jump that is logarithmic.
#
# A rate is owner * constant * factor. The rows of one owner are a leaf of a tree, which weighs the
# owner's count times a bound on the rest. A bound holds while the variables that its factor reads
# stay in their intervals, and a candidate jump is kept with the ratio of rate to bound. That is the
# rejection method of Thanh, Priami and Zunino (2014), doi:10.1063/1.4896985, with owners exact.
#
# An interval doubles when its variable leaves it. All are halved when loose bounds have wasted more
# work than renewing bounds has cost. Time is the last variable.
#
# The tree's weights are whole numbers, with some slack so that most jumps leave them as they are.
# A candidate in the excess is rejected too.

cdef extern from "tree.h" nogil:
    ctypedef struct netc_tree:
        int32_t* nodes
        int64_t total
        size_t first_leaf
    void netc_tree_add(netc_tree*, size_t leaf, int32_t weight)
    size_t netc_tree_find(const netc_tree*, int32_t* point)
    int32_t netc_tree_point(const netc_tree*, uint64_t word)
    bint netc_tree_holds(const netc_tree*, size_t leaf, int32_t weight, int32_t* point)

cdef extern from "candidate.h" nogil:
    ctypedef struct netc_candidate:
        double wait
        uint64_t leaf, row
    netc_candidate netc_draw_candidate(uint64_t* stream)
    double netc_to_uniform(uint64_t word)

# These mirror `Tables`. A list of an entry ends where that of the next entry starts.
cdef struct Variable:
    int32_t is_count, readers
cdef struct Factor:
    int32_t ceiling, bounds, exact, inputs, leaves
cdef struct Leaf:
    int32_t owner, rows
cdef struct Row:
    int32_t constant, floor, ceiling, factor, number, changes
cdef struct Change:
    int32_t variable, size, leaf

cdef struct Weight:
    int32_t needed  # A leaf's bound on the tree's scale, rounded up.
    int32_t held  # What it has in the tree,
    uint32_t slack  # which may be this much more.

cdef enum:
    REJECTION_COST = 30  # In instructions of a tape.
    LEAF_COST = 12
    USUAL_TOTAL = 1 << 28  # Of the tree, when it has just been scaled.
    HEAVIEST = 7 << 28  # Leaves room for the slack.

cdef double WIDEST = 2.0**52  # Of half an interval.


cdef class Bounded(Gillespie):
    """Keeps the tree above the rates."""

    cdef const Variable* variables
    cdef const Factor* factors
    cdef const Leaf* leaves
    cdef const Row* rows
    cdef const Change* changes
    cdef const int32_t* readers  # The factors that read each variable,
    cdef const int32_t* inputs  # the variables that each factor reads,
    cdef const int32_t* users  # and the leaves that use each factor.
    cdef const netc_instruction* code
    cdef int clock, factor_count, leaf_count

    cdef double* x
    cdef double* low
    cdef double* high
    cdef double* reach  # Half the width of each interval.
    cdef double* ends  # The bounds of a leaf's rows, laid end to end after a zero.
    cdef double* hazards  # Each leaf's bound for one individual.
    cdef Weight* weights
    cdef netc_tree tree
    cdef double scale  # From rates to weights.
    cdef bint needs_scale, is_unbounded
    cdef int64_t spent, wasted, lost_to_rounding

    def __init__(self, Job job, frame, int lane):
        super().__init__(job, frame, lane)
        tables = job.program.tables
        self.variables = <Variable*>job._keep(tables.variables, np.int32)
        self.factors = <Factor*>job._keep(tables.factors, np.int32)
        self.leaves = <Leaf*>job._keep(tables.leaves, np.int32)
        self.rows = <Row*>job._keep(tables.rows, np.int32)
        self.changes = <Change*>job._keep(tables.changes, np.int32)
        self.readers = <int32_t*>job._keep(tables.readers, np.int32)
        self.inputs = <int32_t*>job._keep(tables.inputs, np.int32)
        self.users = <int32_t*>job._keep(tables.users, np.int32)
        self.code = <netc_instruction*>job._keep(tables.code, np.int32)
        self.clock = len(tables.variables) - 2
        self.factor_count, self.leaf_count = len(tables.factors) - 1, len(tables.leaves) - 1
        self.x = self.frame + job.block("variable").start
        self.low = self.frame + job.block("low").start
        self.high = self.frame + job.block("high").start
        self.tree.first_leaf = 1
        while 15 * self.tree.first_leaf + 1 < <size_t>self.leaf_count:
            self.tree.first_leaf = 16 * self.tree.first_leaf + 1
        self.tree.nodes = <int32_t*>job._keep(np.zeros(16 * self.tree.first_leaf + 16), np.int32)
        self.tree.nodes += 16 - <size_t>self.tree.nodes % 64 // 4  # To the start of a cache line.
        self.reach = <double*>job._keep(np.zeros(self.clock + 1), float)
        self.ends = <double*>job._keep(np.zeros(len(tables.rows) + self.leaf_count), float)
        self.hazards = <double*>job._keep(np.zeros(len(tables.leaves)), float)
        self.weights = <Weight*>job._keep(np.zeros((len(tables.leaves), 3)), np.int32)

    @cython.final
    cdef inline void centre(self, int v) noexcept nogil:
        """A count stays above zero in its interval, so that dividing by it has a bound."""
        cdef double x = self.x[v]
        if v == self.clock:
            self.reach[v] = fmax(self.reach[v], least_advance(x))
            self.low[v] = x
        else:
            self.low[v] = fmax(x - self.reach[v], fmin(x, 1))
        self.high[v] = x + self.reach[v]

    @cython.final
    cdef void renew_all(self, double share) noexcept nogil:
        cdef int i
        self.spent, self.wasted, self.needs_scale = self.clock, 0, True
        for i in range(self.clock + 1):
            self.reach[i] = self.reach[i] * share if i == self.clock else whole(self.reach[i] * share)
            self.centre(i)
        for i in range(self.factor_count):
            self.bound(i)
        for i in range(self.leaf_count):
            self.line_up(i)
        self.rescale()

    @cython.final
    cdef void renew(self, int v) noexcept nogil:
        """Follows a variable's new interval through to the tree."""
        cdef int i, j, factor
        for i in range(self.variables[v].readers, self.variables[v + 1].readers):
            factor = self.readers[i]
            self.bound(factor)
            for j in range(self.factors[factor].leaves, self.factors[factor + 1].leaves):
                self.line_up(self.users[j])
                self.weigh(self.users[j])

    @cython.final
    cdef inline void bound(self, int f) noexcept nogil:
        cdef int start = self.factors[f].bounds, length = self.factors[f].exact - start
        self.evaluate(netc_tape(self.code + start, length))
        self.spent += length

    @cython.final
    cdef inline void line_up(self, int leaf) noexcept nogil:
        cdef int row, first = self.leaves[leaf].rows, last = self.leaves[leaf + 1].rows
        cdef double end = 0
        for row in range(first, last):
            end += fabs(self.frame[self.rows[row].constant]) * self.frame[self.rows[row].ceiling]
            self.ends[leaf + row + 1] = end
        self.hazards[leaf] = end
        self.spent += LEAF_COST + last - first

    @cython.final
    cdef void weigh(self, int leaf) noexcept nogil:
        cdef double count = self.x[self.leaves[leaf].owner], rate = count * self.hazards[leaf]
        if not rate < INFINITY:
            rate = self.repair(leaf)
        if rate != 0 or self.weights[leaf].held:
            self.needs_scale |= not self.set_weight(leaf, rate, count)

    @cython.final
    cdef inline bint set_weight(self, size_t leaf, double rate, double count) noexcept nogil:
        """False if the rate is too great for the scale, or is no number."""
        cdef Weight* weight = self.weights + leaf
        cdef int32_t needed, spare, old = weight.held
        if not rate * self.scale < <double>HEAVIEST:
            return False
        weight.needed = needed = <int32_t>(rate * self.scale) + (rate > 0)
        if <uint32_t>(old - needed) <= weight.slack:
            return True
        # A small count would leave any slack at once, and a large one needs only a small share.
        spare = (needed >> (3 + 2 * (count >= 80))) * (count >= 10)
        weight.held, weight.slack = needed + spare, 2 * spare
        netc_tree_add(&self.tree, leaf, needed + spare - old)
        return self.tree.total < HEAVIEST

    @cython.final
    cdef void rescale(self) noexcept nogil:
        cdef double total = 0, rate
        cdef int leaf
        for leaf in range(self.leaf_count):
            rate = self.x[self.leaves[leaf].owner] * self.hazards[leaf]
            total += rate if rate < INFINITY else self.repair(leaf)
        self.is_unbounded |= not total < INFINITY
        self.scale = fmin(<double>USUAL_TOTAL / total, FAR) if total > 0 else 1
        self.tree.total, self.lost_to_rounding, self.needs_scale = 0, 0, False
        memset(self.tree.nodes, 0, 16 * self.tree.first_leaf * sizeof(int32_t))
        memset(self.weights, 0, self.leaf_count * sizeof(Weight))
        for leaf in range(self.leaf_count):
            self.weigh(leaf)

    @cython.final
    cdef double repair(self, int leaf) noexcept nogil:
        """The rate of a leaf whose bound is not finite, after narrowing the intervals under it."""
        cdef double count = self.x[self.leaves[leaf].owner]
        cdef int row
        if count == 0:
            return 0
        for row in range(self.leaves[leaf].rows, self.leaves[leaf + 1].rows):
            if not self.frame[self.rows[row].ceiling] < INFINITY:
                self.narrow(self.rows[row].factor)
        self.line_up(leaf)
        if count * self.hazards[leaf] < INFINITY:
            return count * self.hazards[leaf]
        self.is_unbounded = True
        return 0

    @cython.final
    cdef void narrow(self, int f) noexcept nogil:
        """Each new interval lies within the old, so the bounds of other factors still hold."""
        cdef int i, v
        cdef bint can_narrow = True, is_timed = False
        cdef double now = self.x[self.clock]
        self.bound(f)
        while not self.frame[self.factors[f].ceiling] < INFINITY:
            can_narrow = False
            for i in range(self.factors[f].inputs, self.factors[f + 1].inputs):
                v = self.inputs[i]
                is_timed |= v == self.clock
                if v != self.clock and self.low[v] < self.high[v]:
                    can_narrow = True
                    self.reach[v] = whole(self.reach[v] / 2)
                    self.low[v] = self.x[v] - whole((self.x[v] - self.low[v]) / 2)
                    self.high[v] = self.x[v] + whole((self.high[v] - self.x[v]) / 2)
            if not can_narrow:  # Time goes last, since every timed factor shares its interval.
                if is_timed and self.high[self.clock] - now > 8e-16 * fabs(now) + 2e-300:
                    self.reach[self.clock] = (self.high[self.clock] - now) / 2
                    self.centre(self.clock)
                else:
                    if not is_timed:
                        self.frame[self.factors[f].ceiling] = fabs(self.exact(f))
                    return
            self.bound(f)

    @cython.final
    cdef double exact(self, int f) noexcept nogil:
        cdef int start = self.factors[f].exact, length = self.factors[f + 1].bounds - start
        self.evaluate(netc_tape(self.code + start, length))
        self.wasted += length
        return self.get(ANSWER)


cdef inline double whole(double x) noexcept nogil:
    return <double><int64_t>fmin(x, WIDEST)


@cython.final
cdef class Sparse(Bounded):
    """Takes the place of a kernel, and leaves the frame as a kernel's last step would."""

    cdef netc_tape sums, watch
    cdef int32_t* strayed
    # What was last found in each equal part of the tree, and of each leaf. Hints are checked, so
    # they save searches and never change a path.
    cdef int32_t* leaf_hints
    cdef unsigned char* row_hints
    cdef int leaf_bits, row_bits

    def __init__(self, Job job, frame, int lane):
        super().__init__(job, frame, lane)
        self.sums, self.watch = job.tape("sums"), job.tape("watch")
        self.strayed = <int32_t*>job._keep(np.zeros(self.clock), np.int32)
        self.leaf_bits = min(12, 3 + len(job.program.tables.leaves).bit_length())
        self.leaf_hints = <int32_t*>job._keep(np.zeros(1 << self.leaf_bits), np.int32)
        self.row_bits = 4
        while self.row_bits < 6 and self.leaf_count << self.row_bits < 12 * job.rate.size:
            self.row_bits += 1
        hints = np.zeros(self.leaf_count << self.row_bits, np.uint8)
        self.row_hints = <unsigned char*>job._keep(hints, np.uint8)

    cdef void plan(self, bint disturbed) noexcept nogil:
        cdef int v
        memcpy(self.x, self.frame + self.job.state.start, self.job.state.size * sizeof(double))
        self.x[self.clock] = self.get(TIME)
        self.evaluate(self.sums)
        for v in range(self.clock + 1):
            if self.variables[v].readers == self.variables[v + 1].readers:
                self.reach[v] = INFINITY if v == self.clock else WIDEST
            else:
                self.reach[v] = 1 if v == self.clock else self.variables[v].is_count * self.x[v] / 32
        self.is_unbounded = False
        self.renew_all(1)
        if self.rates_are_valid(self.get(TIME)) and self.is_unbounded:
            self.fail(UNBOUNDED_RATE, 0, 0)
        Gillespie.plan(self, disturbed)

    cdef bint step_is_valid(self, double jump_time) noexcept nogil:
        cdef bint is_late = jump_time >= fmin(self.barrier, self.job.end)
        return is_late or self.get(ROW) >= 0 or self.rates_are_valid(jump_time)

    cdef bint advance(self, netc_batch* batch) noexcept nogil:
        """Jumps until the driver is needed, which it returns, or until it is time for a pause."""
        cdef double due = -INFINITY if self.log != NULL else self.get(DUE)
        cdef double time = self.x[self.clock], before = time
        cdef int64_t jumps = 0, most = <int64_t>ceil(fmin(self.get(LEFT), WIDEST))
        cdef int64_t _
        cdef bint attention = False
        cdef netc_candidate drawn
        cdef Py_ssize_t row = -1
        self.put(ALERT, 0)
        for _ in range(batch.pause_at - batch.steps):
            before, drawn = time, netc_draw_candidate(self.stream)
            time += drawn.wait * self.scale / <double>self.tree.total
            if time < self.high[self.clock]:
                self.x[self.clock] = time
                row = choose_row(self, drawn.leaf, drawn.row)
            else:
                row, time = -1, self.high[self.clock]
                self.pass_window()
            if row >= 0:
                jumps += 1
                if not change_counts(self, row):
                    self.follow(self.rows[row].changes, self.rows[row + 1].changes)
                elif time < due and jumps < most and not self.watch.length:
                    continue
                self.evaluate(self.watch)
            elif self.wasted > self.spent:
                self.renew_all(0.5)
            if self.needs_scale:
                self.rescale()
            attention = time >= due or self.get(ALERT) or self.is_unbounded or jumps >= most
            if attention:
                break
        batch.steps += jumps
        self.put(LEFT, self.get(LEFT) - jumps)
        self.report(before, row)
        return attention

    cdef inline void pass_window(self) noexcept nogil:
        self.x[self.clock] = self.high[self.clock]
        if self.x[self.clock] < INFINITY:
            self.reach[self.clock] = fmin(2 * self.reach[self.clock], FAR)
            self.centre(self.clock)
            self.renew(self.clock)

    cdef bint is_in_excess(self, int leaf, int32_t unit, uint64_t word) noexcept nogil:
        """Whether a point in a leaf's last unit lies in what rounding has added."""
        cdef double rate = self.x[self.leaves[leaf].owner] * self.hazards[leaf]
        if netc_to_uniform(word * <uint64_t>self.tree.total) < rate * self.scale - unit:
            return False
        self.lost_to_rounding += 1
        self.needs_scale |= 4 * self.lost_to_rounding > self.leaf_count
        return True

    cdef int find_row(self, int leaf, double point) noexcept nogil:
        cdef int row = self.leaves[leaf].rows, count = self.leaves[leaf + 1].rows - row, half
        while count > 1:
            half = count >> 1
            row += half * (self.ends[leaf + row + half] <= point)
            count -= half
        return row

    cdef bint is_under_rate(self, int row, double point) noexcept nogil:
        cdef int factor = self.rows[row].factor
        cdef double value = self.frame[self.rows[row].floor], rate
        if self.factors[factor].exact < self.factors[factor + 1].bounds:
            value = self.exact(factor)
        rate = self.frame[self.rows[row].constant] * value
        if point < rate:
            return True
        self.put(ALERT, not rate >= 0)
        self.wasted += REJECTION_COST
        return False

    cdef void follow(self, int first, int last) noexcept nogil:
        """Mends the bounds after changes that have left an interval, or found no weight."""
        cdef int i, v, strays = 0
        for i in range(first, last):
            v = self.changes[i].variable
            if self.x[v] < self.low[v] or self.x[v] > self.high[v]:
                self.reach[v] = fmin(2 * self.reach[v] + 1, WIDEST)
                self.centre(v)
                self.strayed[strays] = v
                strays += 1
        for i in range(strays):
            self.renew(self.strayed[i])
        for i in range(first, last):
            if self.changes[i].leaf >= 0:
                self.weigh(self.changes[i].leaf)
        self.needs_scale |= self.tree.total >= HEAVIEST

    cdef void report(self, double before, int row) noexcept nogil:
        cdef double* state = self.frame + self.job.state.start
        cdef int i
        memcpy(state, self.x, self.job.state.size * sizeof(double))
        memcpy(self.frame + self.job.next.start, self.x, self.job.state.size * sizeof(double))
        if row >= 0:
            for i in range(self.rows[row].changes, self.rows[row + 1].changes):
                if self.changes[i].variable < self.job.state.size:
                    state[self.changes[i].variable] -= self.changes[i].size
        self.put(TIME, before)
        self.put(NEXT_TIME, self.x[self.clock])
        self.put(ROW, self.rows[row].number if row >= 0 else -1)
        self.put(ALERT, self.get(ALERT) or self.is_unbounded)


# These two are no methods, so that the C compiler puts them into the loop.

cdef inline Py_ssize_t choose_row(Sparse run, uint64_t word, uint64_t second) noexcept nogil:
    """The row that a candidate fires, or -1. One word picks a leaf, and the second a row of it."""
    cdef int32_t unit = netc_tree_point(&run.tree, word)
    cdef int32_t* leaf_hint = run.leaf_hints + (word >> (64 - run.leaf_bits))
    cdef Py_ssize_t leaf = leaf_hint[0], row
    if not netc_tree_holds(&run.tree, leaf, run.weights[leaf].held, &unit):
        leaf_hint[0] = leaf = netc_tree_find(&run.tree, &unit)
    if unit + 1 >= run.weights[leaf].needed:
        if unit >= run.weights[leaf].needed or run.is_in_excess(leaf, unit, word):
            return -1

    cdef double point = netc_to_uniform(second) * run.hazards[leaf]
    cdef const double* starts = run.ends + leaf
    cdef unsigned char* row_hint = run.row_hints + (leaf << run.row_bits)
    row_hint += second >> (64 - run.row_bits)
    row = run.leaves[leaf].rows + row_hint[0]
    if not starts[row] <= point < starts[row + 1]:
        row = run.find_row(leaf, point)
        row_hint[0] = <unsigned char>(row - run.leaves[leaf].rows)
    point -= starts[row]
    if point < run.frame[run.rows[row].constant] * run.frame[run.rows[row].floor]:
        return row
    return row if run.is_under_rate(row, point) else -1


cdef inline bint change_counts(Sparse run, Py_ssize_t row) noexcept nogil:
    """Fires a row. False if the bounds must then be mended."""
    cdef const Change* change = run.changes + run.rows[row].changes
    cdef const Change* last = run.changes + run.rows[row + 1].changes
    cdef bint is_sound = True
    cdef double count
    while change < last:
        run.x[change.variable] = count = run.x[change.variable] + change.size
        if count < run.low[change.variable] or count > run.high[change.variable]:
            is_sound = False
        if change.leaf >= 0:
            if not run.set_weight(change.leaf, count * run.hazards[change.leaf], count):
                is_sound = False
        change += 1
    return is_sound
