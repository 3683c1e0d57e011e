# One thread's batch of lanes. A lane takes the next run as soon as its own has ended.

RUN_TYPES = {
    "gillespie": Gillespie, "euler_maruyama": EulerMaruyama, "tau_leap": TauLeap, "ode": Deterministic
}

cdef enum:
    LONG = 5_000_000  # Steps.
    PAUSES_AT_A_TIME = 32  # Few enough for Ctrl-C, and enough that the GIL is seldom taken.


cdef aligned(Py_ssize_t slots, int width):
    """A frame whose vectors do not straddle cache lines."""
    raw = np.zeros(slots * width + 16)
    cdef Py_ssize_t start = 8 - <size_t>address_of(raw, sizeof(double)) % 64 // 8
    return raw[start : start + slots * width].reshape(slots, width)


@cython.final
cdef class Worker:
    cdef Job job
    cdef netc_kernel kernel
    cdef netc_batch batch
    cdef readonly list runs
    cdef object streams
    cdef PyObject* lanes[NETC_LANES]
    cdef int lane_count, stride
    cdef bint has_begun
    cdef int64_t pause_every, completed
    cdef Growing known_switches, log
    cdef readonly int64_t steps
    cdef readonly double progress  # In runs.
    cdef readonly int64_t long_run  # One that has passed LONG steps, or -1.
    cdef double seen_time[NETC_LANES]  # Each lane's time at the pause when it last moved,
    cdef int64_t seen_step[NETC_LANES]  # and the batch's step then.

    def __init__(self, Job job, size_t kernel, int width, int lanes, bint logs_jumps):
        cdef Run run
        program = job.program
        frame, streams = aligned(len(program.template), width), aligned(4, width)
        frame.T[:] = program.template
        self.job, self.kernel, self.streams = job, <netc_kernel>kernel, streams
        self.batch.frame = <double*>address_of(frame, sizeof(double))
        self.batch.streams = <uint64_t*>address_of(streams, sizeof(uint64_t))
        self.batch.shape = program.shape._asdict()
        self.batch.first, self.batch.second = job.tape("first"), job.tape("second")
        self.batch.attention_slot, self.batch.ziggurats = ATTENTION, &netc_tables
        # Pauses come every few milliseconds, however large the model.
        size = program.shape.interlude_size
        work = 50 + self.batch.first.length + self.batch.second.length
        work += 20 * (size * size * size if self.batch.shape.interlude == NETC_PRINCIPAL_ROOT else size)
        if program.ode:
            work += 10 * job.flows.length + 100 * job.state.size
        self.pause_every = max(1, min(500_000 // work, job.max_steps))
        self.lane_count, self.stride, self.long_run = lanes, width, -1
        run_type = Sparse if program.tables else RUN_TYPES[program.method]
        self.runs = [run_type(job, frame, lane) for lane in range(lanes)]
        for lane, run in enumerate(self.runs):
            self.lanes[lane] = <PyObject*>run
            run.stream = self.batch.streams + <int>lane
            run.known_switches = &self.known_switches if job.switches_are_shared else NULL
            if logs_jumps:
                (<Jumping?>run).log = &self.log

    def __dealloc__(self):
        free(self.known_switches.items)
        free(self.log.items)

    @property
    def jumps(self):
        """(run, time, row) for each jump."""
        cdef double[:, ::1] jumps = np.empty((self.log.size // 3, 3))
        if self.log.size:
            memcpy(&jumps[0, 0], self.log.items, self.log.size * sizeof(double))
        return np.asarray(jumps)

    def work(self):
        """Simulates for some milliseconds. False once no run is left, or the job is cancelled."""
        with nogil:
            self._work()
        (<Run>self.lanes[0]).prepare()
        return self.batch.live != 0 and not netc_fetch(&self.job.cancelled)

    cdef void _work(self) noexcept nogil:
        cdef uint32_t attention
        cdef int lane, pauses = 0
        if not self.has_begun:
            self.has_begun, self.batch.pause_at = True, self.pause_every
            for lane in range(self.lane_count):
                self.refill(lane)
        while self.batch.live and not netc_fetch(&self.job.cancelled):
            if self.kernel == NULL:
                attention = (<Run>self.lanes[0]).advance(&self.batch)
            else:
                attention = self.kernel(&self.batch)
            while attention:
                lane = netc_lowest_bit(attention)
                attention &= attention - 1
                (<Run>self.lanes[lane]).attend()
                if (<Run>self.lanes[lane]).finished and self.retire(lane):
                    self.refill(lane)
            if self.batch.steps >= self.batch.pause_at:
                self.pause()
                pauses += 1
                if pauses == PAUSES_AT_A_TIME or (<Run>self.lanes[0]).needs_python:
                    return

    cdef bint retire(self, int lane) noexcept nogil:
        """Empties a lane. Says whether its run went well."""
        self.batch.live &= ~(1U << lane)
        self.completed += 1
        self.steps += self.batch.steps - (<Run>self.lanes[lane]).first_step
        if (<Run>self.lanes[lane]).failure:
            netc_fetch_add(&self.job.cancelled, 1)
        return not (<Run>self.lanes[lane]).failure

    cdef void refill(self, int lane) noexcept nogil:
        cdef int64_t index, stream
        while not netc_fetch(&self.job.cancelled):
            index = netc_fetch_add(&self.job.taken, 1)
            if index >= self.job.runs:
                return
            stream = (self.job.first_run + index) % self.job.stream_period
            netc_seed(self.batch.streams + lane, self.stride, self.job.key, stream)
            self.batch.live |= 1U << lane
            (<Run>self.lanes[lane]).first_step = self.seen_step[lane] = self.batch.steps
            (<Run>self.lanes[lane]).start(index)
            if not (<Run>self.lanes[lane]).finished or not self.retire(lane):
                return

    cdef void pause(self) noexcept nogil:
        """Publishes the progress, and ends any run that has taken too many steps or stands still."""
        cdef double time, progress = self.completed
        cdef int64_t steps
        cdef int lane
        self.batch.pause_at = self.batch.steps + self.pause_every
        for lane in range(self.lane_count):
            if self.batch.live >> lane & 1:
                time = (<Run>self.lanes[lane]).get(TIME)
                progress += (time - self.job.start) / (self.job.end - self.job.start)
                steps = self.batch.steps - (<Run>self.lanes[lane]).first_step
                if steps > LONG:
                    self.long_run = (<Run>self.lanes[lane]).index
                if time != self.seen_time[lane]:
                    self.seen_time[lane], self.seen_step[lane] = time, self.batch.steps
                if steps > self.job.max_steps:
                    (<Run>self.lanes[lane]).fail(TOO_MANY_STEPS, 0, self.job.max_steps)
                    self.retire(lane)
                elif self.batch.steps - self.seen_step[lane] > LONG:
                    (<Run>self.lanes[lane]).fail(STALLED, 0, 0)
                    self.retire(lane)
        self.progress = progress
