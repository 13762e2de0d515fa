"""The layer among others: workers, threads, ranks, and the process's own settings."""

import gc
import os
import runpy
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import psutil
import pytest
import torch
from torch.utils.data import DataLoader

from torch_case import close, gradient, loss_of, make_layer, point, points, unpack
from unsim_torch._bridge import exchange

EXAMPLE = Path(__file__).parents[2] / "examples" / "distributed_training.py"
LAYER = make_layer()
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def loss(x):
    return loss_of(LAYER(**unpack(x)))


@forks
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_data_loader_with_workers():
    days = torch.cat([points(), points() * 1.1])
    expected = [gradient(loss, x) for x in days]
    loader = DataLoader(days, 3, num_workers=2, multiprocessing_context="fork", timeout=60)
    close(torch.cat([gradient(loss, batch) for batch in loader]), torch.stack(expected))


@forks
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_gets_an_error_instead_of_a_hang():
    loss(point())
    options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 60}
    with pytest.raises(RuntimeError, match='multiprocessing_context="spawn"'):
        next(iter(DataLoader(points(), None, collate_fn=loss, **options)))


def test_two_threads_in_two_precisions():
    layer = make_layer().float()

    def work(x):
        return gradient(lambda x: loss_of(layer(**unpack(x))), x)

    jobs = [x.to(dtype) for x in points() for dtype in (torch.float32, torch.float64)]
    expected = list(map(work, jobs))
    with ThreadPoolExecutor(2) as pool:
        for found, wanted in zip(pool.map(work, jobs * 10), expected * 10, strict=True):
            assert torch.equal(found, wanted)
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_two_ranks_give_the_gradients_of_one_process(tmp_path):
    script = tmp_path / "rank.py"
    script.write_text(
        "import os, runpy, torch\n"
        f"model = runpy.run_path({str(EXAMPLE)!r})['main'](['--days', '4', '--steps', '2'])\n"
        "torch.save([p.grad for p in model.parameters()], os.environ['RANK'] + '.pt')\n"
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    subprocess.run(
        [*torchrun, "--master-addr=127.0.0.1", f"--master-port={port}", script],
        cwd=tmp_path,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        check=True,
        timeout=600,
    )
    model = runpy.run_path(str(EXAMPLE))["main"](["--days", "4", "--steps", "2"])
    for rank in range(2):
        grads = torch.load(tmp_path / f"{rank}.pt")
        for found, parameter in zip(grads, model.parameters(), strict=True):
            close(found, parameter.grad, 1e-9)


NEIGHBOUR = """
import os, sys, jax, torch
from jax._src import xla_bridge

def settings():
    state = torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
    return dict(os.environ), dict(jax.config.values), state

NAME = "XLA_PYTHON_CLIENT_PREALLOCATE"
os.environ.pop(NAME, None)
before = settings()
from torch_case import make_layer
make_layer(learn="capacity").state_dict()
assert not xla_bridge._backends, "a back end was started"
assert "torch._dynamo" not in sys.modules
assert settings() == before

from unsim_torch._bridge import exchange
seen, make = [], xla_bridge._init_backend
xla_bridge._init_backend = lambda platform: seen.append(os.environ.get(NAME)) or make(platform)
exchange.start()
assert set(seen) == {"false"}, seen
assert NAME not in os.environ
"""


def test_importing_starts_nothing_and_jax_starts_without_reserving_memory():
    subprocess.run([sys.executable, "-c", NEIGHBOUR], cwd=Path(__file__).parents[1], check=True)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_device_that_jax_lacks_gets_a_clear_message():
    with pytest.raises(RuntimeError, match=r"on cuda:0, .* runs on cpu.*\.cpu\(\).*jax\[cuda"):
        exchange.jax_device(torch.device("cuda:0"))


def test_only_new_shapes_compile(caplog):
    gradient(loss, point())
    loss(point())
    other = make_layer(learn=["capacity", "demand"])
    with jax.log_compiles():
        gradient(loss, point() * 1.1)
        other().arrived.sum().backward()  # another layer, and a loss of other outputs
        LAYER(merge_priority=torch.tensor([1, 2, 3, 4]), logit_scale=0.2)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text


MANY_NETWORKS = """
import mmap, pathlib
from torch_case import gradient, loss_of, make_layer, point, unpack, ut

make_layer()()
used = pathlib.Path("/proc/self/maps").read_bytes().count(b"\\n")
taken = [mmap.mmap(-1, 1) for _ in range({} - used - 2600)]
for interval in range(50, 60):
    layer = make_layer(ut.LogitDUO(interval=interval))
    assert gradient(lambda x: loss_of(layer(**unpack(x))), point()).any()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on memory mappings")
def test_compiling_on_and_on_does_not_use_up_the_memory_mappings():
    allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
    if allowed > 2**21:
        pytest.skip("the limit is out of reach")
    script = MANY_NETWORKS.format(allowed)
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], check=True)


@pytest.mark.slow
def test_memory_is_flat_over_2000_steps():
    layer = make_layer(learn=["demand", "capacity"])
    optimizer = torch.optim.SGD(layer.parameters(), 1e-9)

    def train(steps):
        for _ in range(steps):
            optimizer.zero_grad()
            layer().total_travel_time().backward()
            optimizer.step()
        return len(jax.live_arrays()), psutil.Process().memory_info().rss

    gc.collect()
    (arrays, resident), (later_arrays, later_resident) = train(100), train(2000)
    assert later_arrays <= arrays
    assert later_resident - resident < 4e6  # one step's history alone is over 10 kB
