"""Compiles a file of StableHLO for an H100, without one, and prints what XLA made of it as JSON.

    python h100.py step.mlir

It needs JAX's build of XLA, which cannot share a process with TensorFlow's. So it is a script that
imports nothing of floq_tf. Nothing is run, and without a device nothing is autotuned.
"""

import importlib
import json
import os
import re
import sys
from pathlib import Path
from typing import Any

# The figures of an H100 SXM with 80 GB, as XLA takes them.
_TARGET = """
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  device_memory_size: 84978434048 memory_bandwidth: 3352320000000
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
"""
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", re.MULTILINE)
_OPCODE = re.compile(r" ([a-z][a-z-]*)\((?:%|\)|[^ ]*\)|/\*)")
_NO_KERNEL = "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"


def compiled(stablehlo: str) -> Any:
    nvcc = importlib.import_module("nvidia.cuda_nvcc")
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={next(iter(nvcc.__path__))}"
    from jax._src import compiler
    from jax._src.interpreters import mlir
    from jax._src.lib import xla_client
    from jax.experimental import topologies
    from jaxlib.mlir import ir

    gpu: Any = topologies.get_topology_desc("h100", "cuda", target_config=_TARGET, topology="1x1x1")
    with mlir.make_ir_context():
        module, devices = ir.Module.parse(stablehlo), xla_client.DeviceList(tuple(gpu.devices))
        return gpu.devices[0].client.compile(module, devices, compiler.get_compile_options(1, 1))


def count(hlo: str) -> dict[str, int]:
    """Of one call of a scheduled module. A branch counts as its costliest case."""
    found = _COMPUTATION.findall(hlo)
    bodies, waits = {name: body.splitlines() for _, name, body in found}, set()

    def launches(line: str) -> int:
        opcode = next(iter(_OPCODE.findall(line)), "constant")
        if opcode == "while":
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            waits.update([] if trips else [line])
            return (int(trips[1]) if trips else 1) * total(re.findall(r"body=%([\w.-]+)", line)[0])
        if opcode in ("conditional", "call"):
            called = re.findall(r"(?:computations?|to_apply)=(\{.*?\}|%[\w.-]+)", line)
            return max(map(total, re.findall(r"%([\w.-]+)", " ".join(called))))
        return opcode not in _NO_KERNEL and not opcode.endswith("-done")

    def total(name: str) -> int:
        return sum(map(launches, bodies[name]))

    kernels = total(next(name for entry, name, _ in found if entry))
    return {
        "launches": kernels,
        "loops_of_unknown_length": len(waits),
        "branches": len(re.findall(r" conditional\(", hlo)),
    }


def main(path: Path) -> None:
    executable = compiled(path.read_text())
    hlo, memory = executable.hlo_modules()[0].to_string(), executable.get_compiled_memory_stats()
    path.with_suffix(".hlo").write_text(hlo)  # For a closer look.
    sizes = {
        "scratch_bytes": memory.temp_size_in_bytes,
        "output_bytes": memory.output_size_in_bytes,
        "in_place_bytes": memory.alias_size_in_bytes,
    }
    print(json.dumps(count(hlo) | sizes))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
