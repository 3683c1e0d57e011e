# Gillespie runs of large networks, one at a time, at a cost per jump that is logarithmic.
#
# A rate is owner * constant * factor. The rows of one owner are a leaf of a tree, which weighs the
# owner's count times a bound on the rest. A bound holds while the variables that its factor reads
# stay in their intervals, and a candidate jump is kept with the ratio of rate to bound. That is the
# rejection method of Thanh, Priami and Zunino (2014), doi:10.1063/1.4896985, with owners exact.
#
# An interval doubles when its variable leaves it. All are halved when loose bounds have wasted more
# work than renewing bounds has cost. Time is the last variable.

cdef extern from "tree.h" nogil:
    ctypedef struct netc_tree:
        double* nodes
        double total
        size_t first_leaf
    void netc_tree_add(netc_tree*, size_t leaf, double weight)
    size_t netc_tree_find(const netc_tree*, double* point)

# These mirror `Tables`. A list of an entry ends where that of the next entry starts.
cdef struct Variable:
    int32_t leaf, is_count, readers
cdef struct Factor:
    int32_t ceiling, bounds, exact, inputs, leaves
cdef struct Leaf:
    int32_t owner, rows
cdef struct Row:
    int32_t constant, floor, ceiling, factor, number, changes
cdef struct Change:
    int32_t variable, size

cdef enum:
    REJECTION_COST = 30  # In instructions of a tape.
    LEAF_COST = 12

cdef double LIGHTEST = 2.0**26, HEAVIEST = 2.0**52  # The tree's total stays between these.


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
    cdef double* ends  # The bounds of a leaf's rows, laid end to end.
    cdef double* hazards  # Each leaf's bound for one individual.
    cdef double* weights
    cdef netc_tree tree
    cdef double scale  # From rates to weights.
    cdef bint is_overloaded, is_unbounded
    cdef int64_t spent, wasted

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
        while 7 * self.tree.first_leaf + 1 < <size_t>self.leaf_count:
            self.tree.first_leaf = 8 * self.tree.first_leaf + 1
        self.tree.nodes = <double*>job._keep(np.zeros(8 * self.tree.first_leaf), float)
        self.reach = <double*>job._keep(np.zeros(self.clock + 1), float)
        self.ends = <double*>job._keep(np.zeros(len(tables.rows)), float)
        self.hazards = <double*>job._keep(np.zeros(len(tables.leaves)), float)
        self.weights = <double*>job._keep(np.zeros(len(tables.leaves)), float)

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
        self.spent, self.wasted, self.is_overloaded = self.clock, 0, True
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
            self.ends[row] = end
        self.hazards[leaf] = end
        self.spent += LEAF_COST + last - first

    @cython.final
    cdef inline void weigh(self, int leaf) noexcept nogil:
        cdef double rate = self.x[self.leaves[leaf].owner] * self.hazards[leaf], weight
        if not rate < INFINITY:
            rate = self.repair(leaf)
        weight = (rate * self.scale + HEAVIEST) - HEAVIEST + (rate > 0)  # Rounded up.
        if not weight + self.tree.total < HEAVIEST:
            self.is_overloaded = True
        elif weight != self.weights[leaf]:
            netc_tree_add(&self.tree, leaf, weight - self.weights[leaf])
            self.weights[leaf] = weight

    @cython.final
    cdef void rescale(self) noexcept nogil:
        cdef double total = 0, rate
        cdef int leaf
        for leaf in range(self.leaf_count):
            rate = self.x[self.leaves[leaf].owner] * self.hazards[leaf]
            total += rate if rate < INFINITY else self.repair(leaf)
        self.is_unbounded |= not total < INFINITY
        self.scale = fmin(2.0**39 / total, FAR) if total > 0 else 1
        self.tree.total, self.is_overloaded = 0, False
        memset(self.tree.nodes, 0, 8 * self.tree.first_leaf * sizeof(double))
        memset(self.weights, 0, self.leaf_count * sizeof(double))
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
    return <double><int64_t>fmin(x, HEAVIEST)


@cython.final
cdef class Sparse(Bounded):
    """Takes the place of a kernel, and leaves the frame as a kernel's last step would."""

    cdef netc_tape sums, watch
    cdef int32_t* strayed

    def __init__(self, Job job, frame, int lane):
        super().__init__(job, frame, lane)
        self.sums, self.watch = job.tape("sums"), job.tape("watch")
        self.strayed = <int32_t*>job._keep(np.zeros(self.clock), np.int32)

    cdef void plan(self, bint disturbed) noexcept nogil:
        cdef int v
        memcpy(self.x, self.frame + self.job.state.start, self.job.state.size * sizeof(double))
        self.x[self.clock] = self.get(TIME)
        self.evaluate(self.sums)
        for v in range(self.clock + 1):
            if self.variables[v].readers == self.variables[v + 1].readers:
                self.reach[v] = INFINITY if v == self.clock else HEAVIEST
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
        cdef double due = self.get(DUE), before = self.x[self.clock], time
        cdef double left = self.get(LEFT)
        cdef bint attention = False
        cdef int row = -1, _
        self.put(ALERT, 0)
        for _ in range(batch.pause_at - batch.steps):
            before = self.x[self.clock]
            time = before + netc_exponential(self.stream) * self.scale / self.tree.total
            if time < self.high[self.clock]:
                self.x[self.clock] = time
                row = self.choose()
            else:
                row, time = -1, self.high[self.clock]
                self.pass_window()
            if row >= 0:
                self.jump(row)
                batch.steps += 1
                left -= 1
            elif self.wasted > self.spent:
                self.renew_all(0.5)
            if self.is_overloaded or 0 < self.tree.total < LIGHTEST:
                self.rescale()
            attention = time >= due or self.get(ALERT) or self.is_unbounded or self.log != NULL
            attention |= left <= 0
            if attention:
                break
        self.put(LEFT, left)
        self.report(before, row)
        return attention

    cdef inline void pass_window(self) noexcept nogil:
        self.x[self.clock] = self.high[self.clock]
        if self.x[self.clock] < INFINITY:
            self.reach[self.clock] = fmin(2 * self.reach[self.clock], FAR)
            self.centre(self.clock)
            self.renew(self.clock)

    cdef inline int choose(self) noexcept nogil:
        """The row that a candidate fires, or -1."""
        cdef double point = netc_uniform(self.stream) * self.tree.total, constant, rate
        cdef size_t leaf = netc_tree_find(&self.tree, &point)
        cdef int row = self.leaves[leaf].rows, count = self.leaves[leaf + 1].rows - row, half
        cdef int first = row, factor
        point /= self.scale * self.x[self.leaves[leaf].owner]
        if point < self.hazards[leaf]:
            while count > 1:
                half = count >> 1
                row += half * (self.ends[row + half - 1] <= point)
                count -= half
            point -= self.ends[row - (row > first)] * (row > first)
            constant, factor = self.frame[self.rows[row].constant], self.rows[row].factor
            rate = constant * self.frame[self.rows[row].floor]
            if not point < rate and self.factors[factor].exact < self.factors[factor + 1].bounds:
                rate = constant * self.exact(factor)
            if point < rate:
                return row
            self.put(ALERT, not rate >= 0)
        self.wasted += REJECTION_COST
        return -1

    cdef inline void jump(self, int row) noexcept nogil:
        cdef int i, v, strays = 0, first = self.rows[row].changes, last = self.rows[row + 1].changes
        for i in range(first, last):
            v = self.changes[i].variable
            self.x[v] += self.changes[i].size
            if self.x[v] < self.low[v] or self.x[v] > self.high[v]:
                self.reach[v] = fmin(2 * self.reach[v] + 1, HEAVIEST)
                self.centre(v)
                self.strayed[strays] = v
                strays += 1
        for i in range(strays):
            self.renew(self.strayed[i])
        for i in range(first, last):
            if self.variables[self.changes[i].variable].leaf >= 0:
                self.weigh(self.variables[self.changes[i].variable].leaf)
        self.evaluate(self.watch)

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
