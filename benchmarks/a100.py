"""An NVIDIA A100 with 80 GB, for XLA to compile for. The figures are from NVIDIA's data sheet and tuning guide."""

import jax
from jax.experimental.topologies import get_topology_desc

from jaxrel.runtime.devices import Target

MEMORY = 80 * 10**9
KIB = 1024
CARD = {
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "device_memory_size": MEMORY,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * KIB**2,
    "core_count": 108,
    "clock_rate_ghz": 1.41,
    "fpus_per_core": 64,
    **{f"registers_per_{part}_limit": 64 * KIB for part in ("core", "block")},
    **{"threads_per_warp": 32, "threads_per_block_limit": KIB, "threads_per_core_limit": 2 * KIB},
    **{"shared_memory_per_core": 164 * KIB, "shared_memory_per_block": 48 * KIB},
    "shared_memory_per_block_optin": 163 * KIB,
    **{"block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 2**16 - 1, "block_dim_limit_z": 2**16 - 1},
}


def described() -> Target:
    """Needs the `cuda` extra, but no card. JAX allows itself three quarters of a card's memory."""
    jax.devices("cpu")
    text = f'platform_name: "CUDA" gpu_device_info {{ {" ".join(f"{name}: {v}" for name, v in CARD.items())} }}'
    card = get_topology_desc("a100", "cuda", target_config=text, topology="1x1x1").devices[0]
    return Target((card,), accelerator=True, memory=MEMORY * 3 // 4)
