# Surfaces: where a test, a floor or a kink of the states changes its value.
#
# A step sees each as frozen on its present side, so the drift is smooth. The step is then searched
# for the first crossing. A state that is pushed onto a surface from both sides slides along it,
# with a share of each side's rates (Filippov 1988, doi:10.1007/978-94-015-7793-9). That share is
# one more unknown, which relaxes very quickly to the value that keeps the state on the surface.

cdef double JUST_CROSSED = 0.5  # As a side: past the surface for `<`, and still on it for `==`.
cdef double SHARE_SLACK = 1e-9

cdef enum:
    CHATTER = 6  # Crossings in a row that stay within the tolerance.
    ENDLESS_CHATTER = 2000
    ENDLESS_PILE = 50  # Crossings in a row with no time between them.


cdef struct Surface:
    bint is_floor, is_kink
    int share  # The unknown that holds its share, or -1 if it cannot slide.
    int state, threshold  # If it compares one state with a constant: that state, and a slot.
    double side, level  # The side is -1, 0, 1, or NaN where the value is.
    bint slides, holds, was_on
    double first  # Its value at the step's start.
    double band  # How far past the surface the step's error can put it.
    double swing, last_swing  # Its largest distance from the surface, between two crossings.
    double widest  # The largest of the swings from which it has narrowed gradually.
    bint has_crossed, turns_back
    double crossed_at, settles_at
    int chatter, piled
    double root, limit, direction  # Of the crossing found in this step.


@cython.final
cdef class Surfaces(Owner):
    cdef Path path
    cdef Surface* each
    cdef int count, sliding_count
    cdef netc_tape guard_tape, speed_tape
    cdef Block guard, speed, side, level, seen, slides, gains
    cdef double begin, span
    cdef int watches_jumps  # In the drift of this many states.
    cdef double jumped_at
    cdef bint has_bands, is_thawed
    cdef int restless  # One that chatters and cannot slide, or -1.
    cdef double* stage_values
    cdef double* margins

    def __init__(self, Job job, Path path):
        described = job.program.ode.surfaces
        self.path, self.count, self.span = path, len(described), job.end - job.start
        self.begin, self.watches_jumps = job.start, job.program.ode.watched_states
        self.each = <Surface*>self.doubles(self.count * (sizeof(Surface) // sizeof(double) + 1))
        for j, surface in enumerate(described):
            self.each[j].is_floor, self.each[j].is_kink = surface.is_floor, surface.is_kink
            self.each[j].share = surface.share
            self.each[j].state, self.each[j].threshold = surface.state, surface.threshold
        self.guard_tape, self.guard = job.tape("guards"), job.block("guard")
        self.speed_tape, self.speed = job.tape("speeds"), job.block("speed")
        self.side, self.level, self.seen = job.block("side"), job.block("level"), job.block("seen")
        self.slides, self.gains = job.block("slides"), job.block("gains")
        self.stage_values, self.margins = path.rows(self.count), self.doubles(path.size)

    cdef void reset(self) noexcept nogil:
        cdef int j
        self.jumped_at = INFINITY
        self.sliding_count, self.restless, self.path.held_count = 0, -1, 0
        memset(self.path.is_held, 0, self.path.size * sizeof(int32_t))
        for j in range(self.count):
            self.each[j].slides = self.each[j].holds = False
            self.each[j].level = 0
            self.forget(j)
            self.put_on(j, NAN)
            fill(self.path.row(self.seen.start + j), NAN)
            if self.each[j].share >= 0:
                self.path.start[self.each[j].share] = 0.5

    cdef void forget(self, int j) noexcept nogil:
        cdef Surface* surface = &self.each[j]
        surface.swing = surface.last_swing = surface.widest = surface.chatter = surface.piled = 0
        surface.has_crossed = surface.turns_back = False
        surface.crossed_at = -INFINITY

    cdef void put_on(self, int j, double side) noexcept nogil:
        self.each[j].side = side
        fill(self.path.row(self.side.start + j), side)
        fill(self.path.row(self.level.start + j), self.each[j].level)
        fill(self.path.row(self.slides.start + j), self.each[j].slides)

    cdef void thaw(self) noexcept nogil:
        """Gives each placed stage its true side, for a rate undefined beyond its surface."""
        cdef double distance
        cdef int j, stage
        self.is_thawed = True
        for j in range(self.count):
            if self.each[j].slides:
                continue
            self.path.evaluate(self.guard_tape)  # It may depend on the sides before it.
            for stage in range(STAGES):
                distance = self.path.row(self.guard.start + j)[stage] - self.each[j].level
                self.path.row(self.side.start + j)[stage] = sign_of(distance)

    cdef void freeze(self) noexcept nogil:
        cdef int j
        for j in range(self.count if self.is_thawed else 0):
            fill(self.path.row(self.side.start + j), self.each[j].side)
        self.is_thawed = False

    cdef void note(self) noexcept nogil:
        """Keeps the values at the start, to tell later which of them have jumped."""
        cdef int j
        self.path.place_start()
        self.path.evaluate(self.guard_tape)
        for j in range(self.count):
            self.each[j].first = self.path.row(self.guard.start + j)[0]
            fill(self.path.row(self.seen.start + j), self.each[j].first)

    cdef void reread(self) noexcept nogil:
        """Takes the sides from the values that have jumped. One side may move another's value."""
        cdef Surface* surface
        cdef double value, seen
        cdef bint changed = self.count > 0
        cdef int j
        self.path.place_start()
        while changed:
            changed = False
            self.path.evaluate(self.guard_tape)
            for j in range(self.count):
                surface, value = &self.each[j], self.path.row(self.guard.start + j)[0]
                seen = self.path.row(self.seen.start + j)[0]
                if value != seen and not (isnan(value) and isnan(seen)):
                    self.release(j)
                    self.forget(j)
                    surface.first, changed = value, True
                    surface.level = rint(value) if surface.is_floor else 0
                    self.put_on(j, sign_of(value - surface.level))
                    fill(self.path.row(self.seen.start + j), value)

    cdef bint leave_crossed(self) noexcept nogil:
        """Ends the instant of a crossing. Says whether there was one."""
        cdef bint found = False
        cdef int j
        for j in range(self.count):
            if fabs(self.each[j].side) == JUST_CROSSED:
                self.put_on(j, sign_of(self.each[j].side))
                found = True
        return found

    cdef bint turn_back(self) noexcept nogil:
        """Returns to their old side those that an event has reversed, as at a bounce."""
        cdef Surface* surface
        cdef bint found = False
        cdef int j
        self.path.place_start()
        self.path.evaluate(self.speed_tape)
        for j in range(self.count):
            surface = &self.each[j]
            if surface.has_crossed and surface.side * self.path.row(self.speed.start + j)[0] < 0:
                surface.turns_back = found = True
                self.put_on(j, -surface.side)
        return found

    cdef void release(self, int j) noexcept nogil:
        cdef Surface* surface = &self.each[j]
        if surface.holds:
            self.path.is_held[surface.state] = self.path.is_held[surface.state] - 1
            self.path.held_count -= 1
        self.sliding_count -= surface.slides
        surface.slides = surface.holds = False

    cdef void find_bands(self) noexcept nogil:
        cdef int i, j, stage
        if self.has_bands:
            return
        self.has_bands = True
        for i in range(self.path.size):
            self.margins[i] = 2 * self.path.errors[i] + CONVERGED * self.path.allowed(i)
        self.path.place_stages()
        self.path.bound_errors(self.guard_tape, 0, self.margins)
        for j in range(self.count):
            self.each[j].band = self.band_of(j)

    cdef inline double band_of(self, int j) noexcept nogil:
        cdef double error = self.path.slot_errors[self.guard.start + j]
        return 4 * error if error < INFINITY else 0

    cdef double search(self, bint may_refine) noexcept nogil:
        """The first crossing's share of the step: infinity if none, NaN if the step is too long."""
        cdef double first = INFINITY
        cdef int j
        self.has_bands = False
        self.path.place_stages()
        self.path.evaluate(self.guard_tape)
        cdef size_t size = STAGES * self.count * sizeof(double)
        memcpy(self.stage_values, self.path.row(self.guard.start), size)
        for j in range(self.count):
            self.each[j].root = INFINITY
            if not self.search_one(j) and may_refine:
                return NAN
            if self.each[j].turns_back and self.each[j].root < 1e-3 and self.path.length > 1e-290:
                return NAN  # So long a step cannot show so short a flight.
            first = fmin(first, self.each[j].root)
        return first

    cdef bint search_one(self, int j) noexcept nogil:
        """Sets the surface's root. Says whether the stages show its value well enough."""
        cdef Surface* surface = &self.each[j]
        cdef const double* values = self.stage_values + STAGES * j
        cdef double period = 1 if surface.is_floor else INFINITY
        cdef double low = surface.level - (period if surface.side < 0 else 0)
        cdef double high = surface.level + (period if surface.side > 0 else 0)
        cdef double first = surface.first, least, most, band, top = 0
        cdef double points[9]
        cdef double shares[8]
        cdef double bracket[3]
        cdef int stage
        if surface.slides:
            if self.path.time < surface.settles_at:
                return True
            first, low, high = self.path.start[surface.share], -SHARE_SLACK, 1 + SHARE_SLACK
            for stage in range(STAGES):
                shares[stage] = first + self.path.moves[STAGES * surface.share + stage]
            values = shares
        self.path.control_points(first, values, points)
        least = most = first
        for stage in range(STAGES):
            least, most = fmin(least, points[stage + 1]), fmax(most, points[stage + 1])
            top += self.path.tableau.scales[stage] * (values[stage] - first)
        top = fabs(top) / 32768  # The last of Chebyshev's coefficients.
        if not isfinite(top) or isnan(surface.side):
            self.search_stages(j, low, high)
            return True
        if top > 1e-6 * (most - least) and top > 1e-3 * fmin(least - low, high - most):
            self.find_bands()
            if top > 100 * surface.band and not surface.slides:
                return False
        if low <= least and most <= high:
            return True
        self.find_bands()
        band = 0 if surface.slides else surface.band
        if first_exit(points, low - band, high + band, 0, 1, bracket):
            surface.direction = bracket[2]
            surface.limit = high if surface.direction > 0 else low
            surface.root = self.locate(j, bracket[0], bracket[1])
        return True

    cdef void search_stages(self, int j, double low, double high) noexcept nogil:
        """Where a value is not finite there is no polynomial, and only the stages can tell."""
        cdef Surface* surface = &self.each[j]
        cdef const double* nodes = self.path.tableau.nodes
        cdef double value
        cdef int stage
        for stage in range(STAGES):
            value = self.stage_values[STAGES * j + stage]
            if isnan(value) != isnan(surface.side):
                surface.direction = 0
            elif value < low or value > high:
                surface.direction = sign_of(value - surface.level)
                surface.limit = high if value > high else low
            else:
                continue
            surface.root = self.locate(j, nodes[stage - 1] if stage else 0, nodes[stage])
            return

    cdef double locate(self, int j, double low, double high) noexcept nogil:
        """The first share at which the true value has reached the limit, to the last bit."""
        cdef Surface* surface = &self.each[j]
        cdef const double* values = self.path.row(
            self.path.slots[surface.share] if surface.slides else self.guard.start + j
        )
        cdef int stage, _
        for _ in range(20):
            for stage in range(STAGES):
                self.path.shares[stage] = low + (high - low) * stage / STAGES
            if self.path.shares[1] == low:
                break
            self.path.place_shares()
            self.path.evaluate(self.guard_tape)
            for stage in range(1 if surface.turns_back and low == 0 else 0, STAGES):
                if (
                    surface.direction * (values[stage] - surface.limit) >= 0
                    if surface.direction
                    else isnan(values[stage]) != isnan(surface.side)
                ):
                    high = self.path.shares[stage]
                    break
                low = self.path.shares[stage]
            if high <= low:
                break
        return high

    cdef void follow(self, double share) noexcept nogil:
        """The step has been taken up to a share of it."""
        cdef Surface* surface
        cdef double distance
        cdef int j, stage
        for j in range(self.count):
            surface = &self.each[j]
            for stage in range(STAGES):
                distance = fabs(self.stage_values[STAGES * j + stage] - surface.level)
                if self.path.tableau.nodes[stage] <= share and distance < INFINITY:
                    surface.swing = fmax(surface.swing, distance)
            if fabs(surface.first) < INFINITY:
                surface.swing = fmax(surface.swing, fabs(surface.first - surface.level))
            surface.has_crossed = surface.turns_back = False
            surface.first = self.stage_values[STAGES * j + LAST]

    cdef bint find_blocking(self) noexcept nogil:
        """Marks the surfaces that the start all but touches, and is heading for.

        A frozen rate may be undefined beyond its surface, so that no step gets there.
        """
        cdef Surface* surface
        cdef bint found = False
        cdef double speed
        cdef int i, j
        for i in range(self.path.size):
            self.margins[i] = CONVERGED * netc_allowed(&self.path.unknowns, i, 0)
        self.path.place_start()
        self.path.evaluate(self.speed_tape)
        self.path.bound_errors(self.guard_tape, 0, self.margins)
        for j in range(self.count):
            surface, speed = &self.each[j], self.path.row(self.speed.start + j)[0]
            surface.root, surface.band = INFINITY, self.band_of(j)
            surface.limit = rint(surface.first) if surface.is_floor else 0
            if (
                not surface.slides
                and fabs(surface.first - surface.limit) <= surface.band + 1e-14 * self.span * fabs(speed)
                and (speed * surface.side < 0 if surface.side else fabs(speed) > 0)
            ):
                surface.root, surface.direction, found = 0, sign_of(speed), True
        return found

    cdef void cross(self, double share) noexcept nogil:
        """The start has moved to the first crossing. Decides each surface that is met there."""
        cdef Surface* surface
        cdef double* speeds = self.stage_values
        cdef int j, turn
        self.note()
        for j in range(self.count):
            surface = &self.each[j]
            if surface.root > share and not self.is_met_too(j):
                surface.root = INFINITY
            elif not surface.direction:
                surface.root = INFINITY
                self.put_on(j, sign_of(surface.first - surface.level))
                if surface.is_floor and not isnan(surface.first):
                    surface.level = rint(surface.first)
                    self.put_on(j, sign_of(surface.first - surface.level))
            elif surface.slides:
                surface.root, surface.chatter = INFINITY, 0
                self.release(j)
                self.put_on(j, surface.direction)
            else:
                surface.level, surface.was_on = surface.limit, surface.side == 0
                if surface.state >= 0:
                    self.path.start[surface.state] = self.path.row(surface.threshold)[0]
        self.note()
        for turn in range(2):  # How each moves on the side that it comes from, then on the other.
            for j in range(self.count):
                if self.each[j].root < INFINITY:
                    self.put_on(j, (2 * turn - 1) * self.each[j].direction)
            self.reread()
            if self.watches_jumps:
                self.compare_drift(turn)
            self.path.evaluate(self.speed_tape)
            for j in range(self.count):
                speeds[2 * j + turn] = self.path.row(self.speed.start + j)[0]
                speeds[2 * j + turn] *= self.each[j].direction
        for j in range(self.count):
            if self.each[j].root < INFINITY:
                self.decide(j, speeds[2 * j], speeds[2 * j + 1])
        self.reread()

    cdef void compare_drift(self, int turn) noexcept nogil:
        """Notes the first time at which the states' drift jumps."""
        cdef double slope
        cdef bint jumps
        cdef int i
        self.path.find_slopes(self.path.samples)
        for i in range(self.watches_jumps):
            slope = self.path.samples[STAGES * i]
            jumps = fabs(slope - self.margins[i]) > 1e-6 * fabs(slope)
            if turn and jumps and self.path.time > self.begin:
                self.jumped_at = fmin(self.jumped_at, self.path.time)
            self.margins[i] = slope

    cdef bint is_met_too(self, int j) noexcept nogil:
        """Whether a later crossing may be this one, as with `I < 500` and `I / N > 0.05`."""
        cdef Surface* surface = &self.each[j]
        if surface.root == INFINITY:
            return False
        if surface.slides:  # If it is let go too soon, it just starts to slide again.
            return fabs(self.path.start[surface.share] - surface.limit) < 0.01
        return fabs(surface.first - surface.limit) <= 1e-3 * surface.band

    cdef void decide(self, int j, double arriving, double leaving) noexcept nogil:
        """The speeds are positive in the direction of the crossing."""
        cdef Surface* surface = &self.each[j]
        cdef double period = self.path.time - surface.crossed_at
        cdef double swing = surface.swing, least, width
        if period == INFINITY or swing < 0.01 * surface.last_swing:
            surface.widest = 0 if period == INFINITY else swing
        surface.widest = fmax(surface.widest, swing if period < INFINITY else 0)
        least = 100 * self.path.unknowns.relative * surface.widest + 1000 * surface.band
        surface.chatter = surface.chatter + 1 if swing <= least else 0
        surface.piled = surface.piled + 1 if period <= 1e-13 * fabs(self.path.time) else 0
        surface.crossed_at, surface.settles_at = self.path.time, -INFINITY
        surface.swing, surface.last_swing = 0, swing
        if surface.share >= 0 and leaving < 0 < arriving:
            width = 1e-12 * (arriving - leaving) * self.span
            width = fmin(width, 1e-10 * swing) if swing > width else width
            self.slide(j, 0, 1 / width, 0)
            self.path.start[surface.share] = (
                arriving if surface.direction > 0 else -leaving
            ) / (arriving - leaving)
            if surface.state >= 0:
                surface.holds = True
                self.path.is_held[surface.state] = self.path.is_held[surface.state] + 1
                self.path.held_count += 1
        elif surface.share >= 0 and max(surface.chatter, surface.piled) >= CHATTER and least > 0:
            # The sides steer only its acceleration, and it circles the surface ever faster. The
            # share then damps what is left of that, and may leave its range while it does.
            period, width = fmax(period, 1e-9 * self.span), 1e-3 * least
            self.slide(j, 1e6 / period / width, 1e6 / width, 1e6 / period)
            self.path.start[surface.share], surface.settles_at = 0.5, self.path.time + 10 * period
        elif leaving == 0 and arriving > 0 and not (surface.was_on or surface.is_kink):
            self.put_on(j, 0)  # Nothing takes it further.
        else:
            self.put_on(j, JUST_CROSSED * surface.direction)
            surface.has_crossed = True
            if (surface.chatter > ENDLESS_CHATTER and leaving < 0) or surface.piled > ENDLESS_PILE:
                self.restless = j

    cdef void slide(self, int j, double by_value, double by_speed, double decay) noexcept nogil:
        """The share's drift is by_value * distance + by_speed * speed - decay * (share - 1/2)."""
        self.each[j].slides = True
        self.sliding_count += 1
        self.put_on(j, 0)
        fill(self.path.row(self.gains.start + 3 * j), by_value)
        fill(self.path.row(self.gains.start + 3 * j + 1), by_speed)
        fill(self.path.row(self.gains.start + 3 * j + 2), decay)


cdef bint first_exit(
    const double* points, double low, double high, double start, double width, double* bracket
) noexcept nogil:
    """Brackets where a polynomial first leaves a range: from, to, and 1 for upward or -1."""
    cdef double left[9]
    cdef double right[9]
    cdef bint is_inside = True, rises = True, falls = True
    cdef int i
    for i in range(STAGES + 1):
        is_inside &= low <= points[i] <= high
    for i in range(STAGES):
        rises &= points[i] <= points[i + 1]
        falls &= points[i] >= points[i + 1]
    if is_inside:
        return False
    if rises or falls or width < 1e-6:
        bracket[0], bracket[1] = start, start + width
        bracket[2] = 1 if points[STAGES] > high else -1
        return not low <= points[STAGES] <= high
    halve(points, left, right)
    return first_exit(left, low, high, start, width / 2, bracket) or first_exit(
        right, low, high, start + width / 2, width / 2, bracket
    )
