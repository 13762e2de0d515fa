"""A scenario from SUMO's files."""

from collections import defaultdict

from unsim_torch._core.errors import number
from unsim_torch._core.files import FilePath
from unsim_torch._core.records import DemandLayout
from unsim_torch._core.timestep import count_steps, pick_step
from unsim_torch.io._parse.clock import ClockTime, clock_time
from unsim_torch.io._parse.xml import is_xml
from unsim_torch.io._trips import periods_of, remember
from unsim_torch.io.sumo import terminals
from unsim_torch.io.sumo.demand import DemandFile, table_entries
from unsim_torch.io.sumo.network import read_network
from unsim_torch.io.sumo.pairs import edge_demand
from unsim_torch.io.sumo.vehicles import DEFAULT_TYPE
from unsim_torch.io.sumo.zones import Zones
from unsim_torch.scenario import Scenario

_ADDED_TIME = 0.05  # SUMO starts a new edge wherever a lane is added, so many edges are short
_LONGEST_STEP = 10.0  # a connector takes one step


def read_sumo(
    net: FilePath,
    *,
    duration: float,
    dt: float | None = None,
    demand: FilePath | None = None,
    zones: FilePath | None = None,
    demand_scale: float = 1.0,
    capacity_scale: float = 1.0,
    start_time: ClockTime | None = None,
) -> Scenario:
    """Read a SUMO network and its demand. Any of the files may be gzipped.

    Links are the edges that cars may use, under their ids. A trip starts at the start of its first
    edge and ends at the end of its last. A `TrafficWarning` reports whatever is left out.

    Args:
        net: A net.xml file.
        duration: Simulated time (s).
        dt: Time step (s). `None` picks one.
        demand: A file of flows, trips or vehicles, whose types set the capacities, or of
            tazRelations. Or a CSV table as for `read_gmns`, between edges or the `zones`.
        zones: The taz file, for demand between zones.
        demand_scale: Factor on every volume.
        capacity_scale: Factor on every capacity. 1 gives the most that SUMO's mesoscopic model
            carries, and about 0.75 what its car-following model does.
        start_time: The time on SUMO's clock at which the simulation starts, such as 25200 or
            "07:00". By default 0.
    """
    duration = Scenario(duration, dt).duration
    scale = number("demand_scale", demand_scale, least=0)
    capacity_scale = number("capacity_scale", capacity_scale, positive=True)
    start = None if start_time is None else clock_time("start_time", start_time)[1]
    window = (start or 0.0, (start or 0.0) + duration)
    network = read_network(net)
    districts = Zones(zones, network)
    file = DemandFile(demand if is_xml(demand) else None, window[0])
    if demand is not None and not is_xml(demand):
        file.entries += table_entries(demand, districts.names, bool(zones), window[0], duration)
    trips = edge_demand(str(demand), file.entries, network, districts, window)
    by_type: dict[str, float] = defaultdict(float)
    for entry in file.entries:
        by_type[entry.element.get("type", DEFAULT_TYPE)] += entry.volume
    vehicle = file.fleet.mean(by_type, file.omissions)._replace(capacity_scale=capacity_scale)
    file.omissions.warn(demand)

    times = [edge.length / vehicle.speed(edge.speed) for edge in network.edges.values()]
    step = min(pick_step(duration, times, _ADDED_TIME), _LONGEST_STEP)
    scenario = Scenario(duration, dt or duration / count_steps(duration, step))
    ends = dict.fromkeys(terminal for pair in trips for terminal in pair)
    nodes = terminals.build(scenario, network, vehicle, ends)
    for (origin, destination), spans in trips.items():
        for span, volume in spans.items():
            scenario.add_demand(nodes[origin], nodes[destination], *span, volume=scale * volume)
    members = defaultdict(list)
    for terminal in ends:
        if terminal.zone:
            members[terminal.zone].append(nodes[terminal])
    remember(scenario, DemandLayout(dict(members), periods_of(None, duration), start))
    return scenario
