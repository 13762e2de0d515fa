"""The incremental node model, one binding constraint at a time, as the paper lists its steps."""

FEEDING_FLOOR = 1e-9


def incremental_node_model(demand, supply, fraction, priority, floors=None):
    """The flow out of each inlink. `fraction[i][o]` of inlink i's flow goes to outlink o."""
    inlinks, outlinks = range(len(demand)), range(len(supply))
    floors = floors or [FEEDING_FLOOR] * len(supply)
    b = [[x * (x > floor) for x, floor in zip(row, floors, strict=True)] for row in fraction]
    sent, taken = [0.0 for _ in inlinks], [0.0 for _ in outlinks]
    for _ in range(len(demand) + len(supply) + 1):
        active_in = [
            i
            for i in inlinks
            if sent[i] < demand[i] and all(taken[o] < supply[o] for o in outlinks if b[i][o])
        ]
        active_out = [
            o for o in outlinks if taken[o] < supply[o] and any(b[i][o] for i in active_in)
        ]
        if not active_in:
            return sent
        rate_out = {o: sum(b[i][o] * priority[i] for i in active_in) for o in active_out}
        room_in = {i: (demand[i] - sent[i]) / priority[i] for i in active_in}
        room_out = {o: (supply[o] - taken[o]) / rate_out[o] for o in active_out}
        theta = min([*room_in.values(), *room_out.values()])
        # What binds is set to its bound, so that rounding cannot keep it active.
        for i in active_in:
            sent[i] = demand[i] if room_in[i] == theta else sent[i] + theta * priority[i]
        for o in active_out:
            taken[o] = supply[o] if room_out[o] == theta else taken[o] + theta * rate_out[o]
    raise AssertionError("The node model did not finish within its bound on iterations.")
