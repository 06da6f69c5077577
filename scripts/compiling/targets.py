"""Devices that exist only as descriptions, for which the real compilers can compile but which run nothing."""

import functools
import mmap
import socket
from pathlib import Path
from typing import Any, NamedTuple

from jax.experimental import topologies


class Target(NamedTuple):
    """`card` is the name of a GPU, or None for the TPU. `n_bytes` is what JAX may use of one device."""

    card: str | None
    n_devices: int
    n_bytes: float


# JAX takes three quarters of a GPU.
TARGETS = {
    "a100": Target("NVIDIA A100-SXM4-80GB", 1, 0.75 * 80 * 2**30),
    "h100": Target("NVIDIA H100 80GB HBM3", 1, 0.75 * 80 * 2**30),
    "v5e": Target(None, 1, 16e9),
    "4xa100": Target("NVIDIA A100-SXM4-80GB", 4, 0.75 * 80 * 2**30),
    "4xv5e": Target(None, 4, 16e9),
}


@functools.cache
def devices_of(target: Target) -> list[Any]:
    # Asking JAX for any topology may load libtpu.
    if [name for _, name in socket.if_nameindex() if name != "lo" and not _is_idle_tunnel(name)]:
        raise SystemExit("There is a network here; run this through scripts/accelerators")
    if target.card is None:
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[: target.n_devices]
    layout = f"1x1x{target.n_devices}"
    return topologies.get_topology_desc("gpu", "cuda", target_config=_describe(target.card), topology=layout).devices


def _is_idle_tunnel(name: str) -> bool:
    """The kernel puts these, unconnected, into every new network namespace."""
    return name in {"sit0", "tunl0", "gre0", "gretap0", "erspan0", "ip_vti0", "ip6_vti0", "ip6tnl0", "ip6gre0"}


def _describe(card: str) -> str:
    """XLA's own description of a card, which its CUDA plugin holds as a C string."""
    from jax_plugins import xla_cuda13

    library = Path(xla_cuda13.__file__).with_name("xla_cuda_plugin.so")
    with library.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        middle = text.find(f'device_description_str: "{card}"'.encode())
        if middle < 0:
            raise SystemExit(f"This CUDA plugin does not describe the {card}")
        return text[text.rfind(b"gpu_device_info {", 0, middle) : text.find(b"\0", middle)].decode()
