# Runs of the SDE. Now and then a run is inspected: is its step short enough, are its counts enough?

cdef enum:
    WATCH_EVERY = 32  # Steps, in the runs that are watched.
    ADAPT_EVERY = 128  # Steps, in all runs whose step netc chose.

cdef double AIM = 0.02, TOO_LONG = 0.05, HURRIED = 0.2  # The step times the fastest rate.


@cython.final
cdef class EulerMaruyama(Stepping):
    cdef double plain_until  # Before this time, an output needs only the states to be written.
    cdef double dt, fresh_rate
    cdef netc_tape inspection
    cdef Block peak, flips
    cdef Census census
    cdef bint is_watched, is_new, is_hurried, is_fickle
    cdef const int32_t* is_noisy  # For each event: whether its condition reads a count.
    cdef const int32_t* is_idempotent
    cdef double looks
    cdef double steps, steps_left  # Taken up to the last attention, and LEFT at that time.
    cdef double next_look, next_adaptation  # In steps.

    def __init__(self, Job job, frame, int lane):
        super().__init__(job, frame, lane)
        self.inspection, self.census = job.tape("inspect"), Census(job)
        self.peak, self.flips = job.block("peak"), job.block("flips")
        facts = job.program.diffusion.census
        self.is_noisy = <int32_t*>job._keep(facts.noisy_events, np.int32)
        self.is_idempotent = <int32_t*>job._keep(facts.idempotent_events, np.int32)
        self.allows_negative = not any(facts.is_counted)

    cdef void start(self, Py_ssize_t index) noexcept nogil:
        cdef int64_t number = self.job.first_run + index
        cdef int i
        # A sample of the runs tells what share is affected. Runs that differ get a larger one.
        if self.job.is_filter:
            self.is_watched = False
        elif self.job.varying_count:
            self.is_watched = number < 256 or number % 7 == 0
        else:
            self.is_watched = number < 64 or number % 61 == 0
        self.dt, self.is_new, self.is_hurried = self.job.dt, True, False
        self.steps = self.steps_left = self.looks = 0
        self.is_fickle = False
        self.next_look = WATCH_EVERY if self.is_watched else INFINITY
        self.next_adaptation = ADAPT_EVERY if self.job.chose_dt else INFINITY
        for i in range(self.peak.size):
            self.put(self.peak.start + i, 0)
        self.put(CHANCE, 0.5)  # For `would_act`, before any event has drawn.
        Stepping.start(self, index)

    cdef void end(self, Tally* tally) noexcept nogil:
        tally.hurried += self.is_hurried
        if self.is_watched and not self.is_new:
            tally.watched += 1
            # A run that rides a threshold finds a test changed at about every other look.
            tally.fickle += self.is_fickle or self.get(self.flips.start) > 4 + 0.1 * self.looks
            tally.scarce += self.census.end(self, tally.doubts) > 0

    cdef void plan(self, bint disturbed) noexcept nogil:
        if self.is_watched and self.is_new:
            self.census.begin(self)
        elif self.is_watched and disturbed:
            self.census.note_event(self)
        cdef bint may_differ = self.job.chose_dt or (self.job.varying_count and not self.job.is_filter)
        if disturbed or (self.is_new and (self.is_watched or may_differ)):
            self.inspect(self.job.chose_dt, True)
        elif self.steps >= fmin(self.next_look, self.next_adaptation):
            self.inspect(self.steps >= self.next_adaptation, False)
        self.is_new = False
        self.plain_until = self.get(TIME) if self.job.observe.length else fmin(self.barrier, self.job.end)
        self.divide(self.get(TIME))

    cdef void inspect(self, bint adapts, bint is_fresh) noexcept nogil:
        """`is_fresh` says that no step has been taken at these rates yet."""
        cdef double rate
        self.evaluate(self.inspection)
        if not self.looks:
            self.put(self.flips.start, 0)  # The tests were those of another run.
        self.looks += 1
        rate = self.get(ANSWER)
        if rate * self.get(STEP) > HURRIED and not is_fresh:
            self.is_hurried, self.fastest = True, fmax(self.fastest, rate)
        self.fresh_rate = rate
        if adapts and rate < INFINITY:
            self.next_adaptation = self.steps + ADAPT_EVERY
            if rate * self.dt > TOO_LONG or (self.dt < self.job.dt and rate * self.dt < AIM / 4):
                self.dt = fmin(self.job.dt, AIM / rate)
                self.shortest = fmin(self.shortest, self.dt)
                self.put(LEFT, 0)
        if self.is_watched:
            self.next_look = self.steps + WATCH_EVERY
            self.census.look(self)

    cdef inline void divide(self, double time) noexcept nogil:
        if not self.cut(time, self.dt):
            return
        cdef double steps = self.get(LEFT)
        if self.fresh_rate * self.get(STEP) > HURRIED:
            self.is_hurried, self.fastest = True, fmax(self.fastest, self.fresh_rate)
        self.fresh_rate, self.steps_left = 0, steps
        self.put(PAUSE, fmax(0, steps + self.steps - fmin(self.next_look, self.next_adaptation)))

    cdef void attend(self) noexcept nogil:
        cdef int offender
        self.steps += self.steps_left - self.get(LEFT)
        if not (
            self.get(ALERT)
            or self.get(NEXT_TIME) >= self.plain_until
            or self.steps >= fmin(self.next_look, self.next_adaptation)
        ):
            # Just an output of states, which is by far the commonest case.
            self.write(self.frame + (self.job.next.start - self.job.state.start) * self.stride)
            self.divide(self.get(NEXT_TIME))
            return
        if self.get(ALERT):
            if not self.rates_are_valid(self.get(TIME)):
                return
            if self.first_offender(self.job.next) >= 0:
                self.correct()
        # An infinity raises no alert by itself, but it stays, so the look at the end finds it.
        offender = self.first_offender(self.job.next)
        if offender >= 0:
            self.fail(NOT_FINITE, offender, self.get(self.job.next.start + offender))
            return
        self.accept()
        if self.is_watched:
            self.census.note_states(self)
            if self.get(ALERT):
                self.look_at_conditions()
        self.arrive()

    cdef void look_at_conditions(self) noexcept nogil:
        cdef double change
        cdef bint matters  # A stop assigns nothing.
        cdef int e
        self.evaluate(self.job.triggers)
        for e in range(self.job.event_count):
            change = self.get(self.job.is_true.start + e) - self.get(self.job.was_true.start + e)
            if change > 0:
                self.census.note_trigger()
                matters = self.is_noisy[e] and (not self.job.events[e].size or self.would_act(e))
                if matters and self.drifts_back(e):
                    self.is_fickle = True
            elif change < 0 and self.is_noisy[e] and self.would_act(e):
                # Whether noise turns it true again at once is a matter of single individuals.
                self.is_fickle = True

    cdef bint drifts_back(self, int e) noexcept nogil:
        """Whether one step of the drift would undo a condition that has just turned true.

        That happens about as often as such a crossing is missed between two steps.
        """
        cdef const netc_sparse* flows = &self.job.flows_by_state
        cdef double value
        cdef int i, k
        self.evaluate(self.job.flows)
        for i in range(flows.size):
            value = self.get(self.job.state.start + i)
            for k in range(flows.starts[i], flows.starts[i + 1]):
                value += flows.values[k] * self.get(self.job.flow.start + flows.columns[k])
            self.put(self.job.state.start + i, value)
        self.evaluate(self.job.triggers)
        cdef bint is_undone = not self.get(self.job.is_true.start + e)
        self.copy(self.job.next, self.job.state)
        self.evaluate(self.job.triggers)
        return is_undone

    cdef bint would_act(self, int e) noexcept nogil:
        """Whether firing an event now would change anything that it is not about to change."""
        cdef Event* event = &self.job.events[e]
        cdef Py_ssize_t i
        for i in range(self.queue.size // self.entry_size if self.is_idempotent[e] else 0):
            if self.queue.items[i * self.entry_size + 1] == e:
                return False
        self.evaluate(event.values)
        for i in range(event.size):
            if self.get(self.job.value.start + i) != self.get(event.targets[i]):
                return True
        return False

    cdef void correct(self) noexcept nogil:
        self.corrections += 1
        if self.is_watched:
            self.census.note_deficits(self)
            self.next_look = fmin(self.next_look, self.steps + 4)
        # A step that overshoots zero may have become unstable.
        if self.job.chose_dt:
            self.next_adaptation = fmin(self.next_adaptation, self.steps + 8)
        keep_above_zero(self)
