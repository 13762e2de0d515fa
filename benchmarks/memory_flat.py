"""Resident memory over many training steps, and the time that the bridge adds to each.

python benchmarks/memory_flat.py
"""

import argparse
import statistics
import time

import jax
import psutil
import torch

import unsim_torch as ut
from unsim_torch._bridge import programs

WARM_UP = 100


def corridor(links=10):
    s = ut.Scenario(duration=1200, dt=10)
    for node in range(links + 1):
        s.add_node(node)
    for link in range(links):
        s.add_link(link, link, link + 1, length=500, capacity=0.8 - 0.03 * link)
    for destination in (links // 2, links):
        s.add_demand(0, destination, start=0, end=600, flow=0.37)
    return s


def time_the_kernels():
    """From here on, the seconds spent in compiled code add up in the list's one entry."""
    spent, compiled = [0.0], programs.compiled

    def timed(*choice):
        def run(*arguments):
            start = time.perf_counter()
            results = jax.block_until_ready(compiled(*choice)(*arguments))
            spent[0] += time.perf_counter() - start
            return results

        return run

    programs.compiled = timed
    return spent


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=2000)
    steps = parser.parse_args().steps

    layer = ut.TrafficLayer(corridor())
    inputs = {name: layer.default(name).requires_grad_() for name in ("demand", "capacity")}
    optimizer = torch.optim.Adam(inputs.values(), lr=1e-5)
    spent, forward, backward = time_the_kernels(), [], []

    def beside_kernels(times, work, *arguments, **keywords):
        start = time.perf_counter() - spent[0]
        result = work(*arguments, **keywords)
        times.append(time.perf_counter() - spent[0] - start)
        return result

    for step in range(-WARM_UP, steps + 1):
        optimizer.zero_grad()
        out = beside_kernels(forward, layer, **inputs)
        beside_kernels(backward, out.cum_out.sum().neg().backward)
        optimizer.step()
        if step >= 0 and step % max(steps // 4, 1) == 0:
            resident = psutil.Process().memory_info().rss / 1e6
            print(f"step {step:5}: {resident:.1f} MB resident, {len(jax.live_arrays())} JAX arrays")
    for name, times in (("forward", forward), ("backward", backward)):
        print(f"{name}: {1e3 * statistics.median(times):.2f} ms outside the compiled code (median)")


if __name__ == "__main__":
    main()
