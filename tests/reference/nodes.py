"""The incremental node model, one binding constraint at a time, as the paper lists its steps."""

import math

FEEDING_FLOOR = 1e-9


def incremental_node_model(demand, supply, fraction, priority, floors=None, least=0.0):
    """The flow out of each inlink. `fraction[i][o]` of inlink i's flow goes to outlink o.

    A level rises from 0, and each inlink sends its priority times that level. A turn with a
    fraction below `least` reserves space ahead of its use, as if it had that fraction.
    """
    inlinks, outlinks = range(len(demand)), range(len(supply))
    floors = floors or [FEEDING_FLOOR] * len(supply)
    b = [[x * (x > floor) for x, floor in zip(row, floors, strict=True)] for row in fraction]
    most, is_open, going = list(demand), set(outlinks), set(inlinks)

    def rate(i, o):
        return max(b[i][o], least) * priority[i]

    def fills_at(o):
        """Turns drop out, in the order in which they have room for all that they can send."""
        left = supply[o] - sum(b[i][o] * most[i] for i in inlinks if i not in going)
        asking = sorted((b[i][o] * most[i] / rate(i, o), i) for i in going if b[i][o])
        for k, (enough, i) in enumerate(asking):
            level = max(left, 0) / sum(rate(j, o) for _, j in asking[k:])
            if level < enough:
                return level
            left -= b[i][o] * most[i]
        return math.inf

    while going:
        done_at, i = min((most[i] / priority[i], i) for i in going)
        level, o = min([(math.inf, -1), *((fills_at(o), o) for o in is_open)])
        if done_at <= level:
            going.remove(i)
            continue
        is_open.remove(o)
        for i in (i for i in going if b[i][o]):
            most[i] = min(most[i], level * rate(i, o) / b[i][o])
    return most
