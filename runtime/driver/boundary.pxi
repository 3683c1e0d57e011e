# What happens when a step of the SDE would take a state below zero.
#
# The step keeps its shock. Only the deficit is made up, by the flows that touch that state, each in
# proportion to its part in the state's variance. Flows move whole changes, so conserved totals
# stay. A flow that has no rate takes no part, so what is extinct stays extinct.

cdef enum:
    MOST_PASSES = 30


cdef void keep_above_zero(Lane run) noexcept nogil:
    cdef bint is_short = True
    cdef int state, _
    run.evaluate(run.job.flows)
    for _ in range(MOST_PASSES):
        is_short = False
        for state in range(run.job.next.size):
            if is_below_zero(run, state):
                is_short = True
                # If no flow has room, the deficit goes to a neighbour that can pass it on.
                if not make_up(run, state, True):
                    make_up(run, state, False)
        if not is_short:
            return
    cut_short(run)


cdef inline bint is_below_zero(Lane run, int state) noexcept nogil:
    return run.job.domains[state] != REAL and run.get(run.job.next.start + state) < 0


cdef bint make_up(Lane run, int state, bint needs_room) noexcept nogil:
    """Says whether any flow could help."""
    cdef const netc_sparse* touching = &run.job.flows_by_state
    cdef double deficit = -run.get(run.job.next.start + state), total = 0, size, amount, limit
    cdef bint is_whole = True
    cdef int k, flow
    for k in range(touching.starts[state], touching.starts[state + 1]):
        flow, size = touching.columns[k], touching.values[k]
        if needs_room and not room_for(run, flow, size, state) > 0:
            run.put(run.job.share.start + flow, 0)
            continue
        amount = run.get(run.job.flow.start + flow) if size < 0 else 0  # Drift overshoots too.
        run.put(run.job.share.start + flow, run.get(run.job.spread.start + flow) + amount * amount)
        total += run.get(run.job.share.start + flow) * size * size
    if not 0 < total < INFINITY:
        return False
    for k in range(touching.starts[state], touching.starts[state + 1]):
        flow, size = touching.columns[k], touching.values[k]
        amount = deficit * (run.get(run.job.share.start + flow) * fabs(size) / total)
        if amount:
            limit = room_for(run, flow, size, state) if needs_room else INFINITY
            is_whole &= amount <= limit
            move(run, flow, fmin(amount, limit) * (1 if size > 0 else -1))
    if is_whole:
        run.put(run.job.next.start + state, 0)  # Exactly, whatever the round-off.
    return True


cdef double room_for(Lane run, int flow, double direction, int needy) noexcept nogil:
    """How far a flow can go in a direction before it empties another state."""
    cdef const netc_sparse* changes = &run.job.flow_changes
    cdef double room = INFINITY
    cdef int k, state
    for k in range(changes.starts[flow], changes.starts[flow + 1]):
        state = changes.columns[k]
        if state != needy and run.job.domains[state] != REAL and changes.values[k] * direction < 0:
            room = fmin(room, run.get(run.job.next.start + state) / fabs(changes.values[k]))
    return fmax(room, 0)


cdef void move(Lane run, int flow, double amount) noexcept nogil:
    cdef const netc_sparse* changes = &run.job.flow_changes
    cdef double old, new
    cdef int k, slot
    for k in range(changes.starts[flow], changes.starts[flow + 1]):
        slot = run.job.next.start + changes.columns[k]
        old = run.get(slot)
        new = old + changes.values[k] * amount
        run.put(slot, 0 if fabs(new) <= 4 * DBL_EPSILON * fabs(old) else new)


cdef void cut_short(Lane run) noexcept nogil:
    """The last resort: as much of the whole step as leaves no state below zero."""
    cdef double share = 1, old, new
    cdef int state
    for state in range(run.job.next.size):
        old, new = run.get(run.job.state.start + state), run.get(run.job.next.start + state)
        if is_below_zero(run, state) and -new > 1e-12 * old:
            share = fmin(share, old / (old - new))
    for state in range(run.job.next.size):
        old, new = run.get(run.job.state.start + state), run.get(run.job.next.start + state)
        run.put(run.job.next.start + state, old + share * (new - old))
        if is_below_zero(run, state):
            run.put(run.job.next.start + state, 0)
