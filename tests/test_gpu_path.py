"""What a GPU would be asked to do, checked without one."""

import contextlib
import json
import os
import subprocess
import types

import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.framework import kernels, op_callbacks, op_def_registry

import floq_tf
from floq_tf._src.envs import evaluation
from floq_tf._src.experiments.benchmarks import h100, lowering, measures
from floq_tf._src.serving import devices, signatures, tracing
from floq_tf._src.training.config import Config
from floq_tf._src.utils import hardware, memory
from floq_tf._src.utils.gin_files import BUNDLED
from tests import helpers
from tests.agents.test_learner import random_dataset

needs_jax = pytest.mark.skipif(
    not os.environ.get(lowering.PYTHON), reason=f"{lowering.PYTHON} is not set"
)
# Their GPU kernels take an integer variable to the host, and abort on a very large one.
SCATTERS = {"ResourceScatterNdUpdate", "ResourceScatterUpdate"}


@contextlib.contextmanager
def ops_outside_xla():
    """Collects each op that runs eagerly or in a graph without XLA, with its types."""
    found = set()

    def note(op, inputs, attrs, outputs, op_name=None, graph=None):
        if tf.__internal__.get_enclosing_xla_context() is None:
            pairs = zip(attrs[::2], attrs[1::2], strict=True) if attrs else ()
            types = (
                (k, tf.as_dtype(v))
                for k, v in pairs
                if isinstance(v, int | tf.DType) and _is_type(op, k)
            )
            found.add((op, tuple(types)))

    op_callbacks.add_op_callback(note)
    try:
        yield found
    finally:
        op_callbacks.remove_op_callback(note)


def _is_type(op, name):
    attributes = op_def_registry.get(op).attr if op[0] != "_" else ()
    return any(x.name == name and x.type == "type" for x in attributes)


def has_gpu_kernel(op, types):
    def fits(constraint):
        dtype = dict(types).get(constraint.name)
        return dtype is None or dtype.as_datatype_enum in constraint.allowed_values.list.type

    return any(
        kernel.device_type in ("GPU", "DEFAULT") and all(map(fits, kernel.constraint))
        for kernel in kernels.get_registered_kernels_for_op(op).kernel
    )


@pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="TensorFlow has no GPU kernels here")
def test_every_op_outside_xla_has_a_gpu_kernel():
    bindings = (
        "Task.env_name=tests.toy_envs:Cameras-v0",
        "Agent.frame_stack=2",
        "Agent.image_shift=1",
        "Agent.chunk_length=2",
        "Task.deterministic=True",
    )
    files = "gin/quickstart.gin", "gin/presets/recipe.gin", helpers.TINY
    config = Config.parse(files, bindings)
    specs = {name: tf.TensorSpec([2], name) for name in ("float32", "int32", "uint8", "bool")}
    with lowering.as_on_an_h100(), ops_outside_xla() as ops:
        env, learner, _ = measures.prepare(config)
        learner.metrics()
        seen = env.history.stack([env.reset(seed=0)[0]]).map(lambda x: x[None])
        config.agent.q(seen, config.agent.act(seen))
        ring = floq_tf.ReplayBuffer(specs, 1, 3)
        ring.add_batch({name: np.ones((1, 2), name) for name in specs})
        ring.add_sequence({name: np.ones((1, 4, 2), name) for name in specs})
        ring.get_next(2, 2)
    names = {op for op, _ in ops}
    assert {"ResourceStridedSliceAssign", "ResourceGather", "BatchMatMulV2"} <= names
    assert not names & SCATTERS
    assert sorted(map(str, (x for x in ops if x[0][0] != "_" and not has_gpu_kernel(*x)))) == []
    assert not has_gpu_kernel("AddV2", [("T", tf.string)])


# The paper's agent has its own sizes. Loops and aliases do not depend on the others' widths.
STEPS = {"paper": []} | {
    path.stem: [str(path), helpers.TINY] for path in sorted(BUNDLED.glob("presets/*.gin"))
}
STEPS["visual"] = ["gin/visual/common.gin", helpers.TINY]
STEPS["control"].insert(0, "gin/agents/rebrac.gin")  # For an update that branches.


@needs_jax
@pytest.mark.slow
@pytest.mark.parametrize("name", STEPS)
def test_the_step_compiles_for_an_h100_with_known_loops_and_in_place(name):
    env = "DotReach-v0" if name == "visual" else "Pendulum-v1"
    task = f"Task.env_name={env}", "Task.random_episodes=2", "Task.deterministic=True"
    config = Config.parse(STEPS[name], task)
    row = measures.h100(config, 1)
    assert (row["updates_per_call"], row["loops_of_unknown_length"]) == (20, 0)
    trained = (x.weights.values() for x in config.agent.model.optimizers.values())
    megabytes = sum(weight.numpy().nbytes for own in trained for weight in own) / 1e6
    assert row["in_place_mb"] > 2 * megabytes  # With their optimiser's state.
    assert row["written_mb"] - row["in_place_mb"] < 0.005  # The table of the outputs' addresses.
    if name == "paper":
        assert row["kernels"] <= 772  # The authors' update: see docs/performance.md.


@needs_jax
@pytest.mark.slow
def test_a_loop_that_waits_for_the_host_is_noticed_and_a_huge_gather_compiles():
    @tf.function(jit_compile=True)
    def read(table, ids, count):
        rows = tf.cast(tf.gather(table, ids), tf.float32)
        return tf.while_loop(lambda i, x: i < count, lambda i, x: (i + 1, tf.sin(x)), (0, rows))[1]

    table, ids = tf.TensorSpec([10**6, 64, 64, 3], tf.uint8), tf.TensorSpec([8], tf.int64)
    found = lowering.compile_for_h100(read, table, ids, tf.TensorSpec([], tf.int32))
    assert found["loops_of_unknown_length"] == 1


@needs_jax
@pytest.mark.slow
def test_jax_repeats_the_written_step_and_notices_another_result(tmp_path):
    exact = "Agent.tf32=False", "Agent.precision=float32"
    flags = helpers.tiny_flags(tmp_path, *exact, files=["gin/presets/recipe.gin"])[:-1]
    assert helpers.command("benchmark", *flags, f"--stablehlo={tmp_path}/step") == 0
    script = tmp_path / "step/run_step.py"
    script.write_text(script.read_text().replace("1024, 2.0, 5", "1024, 0.01, 1"))

    def run():
        command, cpu = [os.environ[lowering.PYTHON], "-I", script], {"JAX_PLATFORMS": "cpu"}
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | cpu)
        return done.returncode, json.loads(done.stdout)

    status, found = run()
    assert (status, found["device"], found["limit"]) == (0, "cpu", 1e-3)
    assert found["ms"] > 0
    expected = dict(np.load(path := tmp_path / "step/expected.npz"))
    assert np.mean([array.any() for array in expected.values()]) == 1
    np.savez(path, **{name: 1.01 * array for name, array in expected.items()})
    status, found = run()
    assert (status, found["error"]) == (1, pytest.approx(0.01, abs=1e-3))


def test_the_step_is_not_written_over_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert (
        helpers.command("benchmark", "--gin_file=gin/quickstart.gin", f"--stablehlo={tmp_path}")
        == 2
    )
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_launches_are_counted_through_loops_and_the_costlier_branch():
    hlo = """
%two (x: f32[]) -> f32[] {
  %x = f32[] parameter(0)
  %a = f32[] fusion(%x), kind=kLoop, calls=%inner
  ROOT %b = (f32[], s8[4]{0}) custom-call(%a), custom_call_target="gemm"
}
%none (x: f32[]) -> f32[] {
  ROOT %x = f32[] parameter(0)
}
ENTRY %main () -> f32[] {
  %c = f32[2]{0} constant({1, 2})
  %w = f32[] while(%c), condition=%none, body=%two, backend_config={"known_trip_count":{"n":"5"}}
  ROOT %d = f32[] conditional(%c, %w, %w), branch_computations={%none, %two}
}
"""
    assert h100.count(hlo) == {"launches": 12, "loops_of_unknown_length": 0, "branches": 1}


def test_a_device_export_is_compared_with_true_float32(monkeypatch):
    agent = floq_tf.Agent(critic=None, policy=floq_tf.GaussianPolicy(hidden=(4,)))
    agent.build(random_dataset())
    inference, call = agent.model.inference, tracing.call
    signature = signatures.models(inference)["policy"]["one_step"]

    def on_ampere(*arguments):
        error = 1e-3 * tf.config.experimental.tensor_float_32_execution_enabled()
        return {name: x + error for name, x in call(*arguments).items()}

    monkeypatch.setattr(tracing, "call", on_ampere)
    valid = {"valid": np.True_}
    devices._check(inference, signature, lambda x: call(inference, signature, x) | valid)
    with pytest.raises(floq_tf.RunError, match=r"differ from the agent's by 0\.001"):
        devices._check(inference, signature, lambda x: on_ampere(inference, signature, x) | valid)


@pytest.mark.parametrize(
    ("grows", "unclaimed", "free"),
    [(None, 1, 70), (True, 75, 70), (True, 20, 22), (True, None, None)],
    ids=["started-by-the-caller", "alone", "shared", "no-driver"],
)
def test_free_gpu_memory_counts_what_tensorflow_has_claimed(grows, unclaimed, free, monkeypatch):
    assert hardware.memory_limit("CPU") > 0
    monkeypatch.delenv("TF_FORCE_GPU_ALLOW_GROWTH", raising=False)
    monkeypatch.setattr(hardware, "gpus", lambda: ["a GPU"])
    monkeypatch.setattr(hardware, "memory_limit", lambda kind: 78)
    monkeypatch.setattr(hardware, "_free_by_the_driver", lambda: unclaimed)
    use = {"current": 8, "peak": 10}
    monkeypatch.setattr(tf.config.experimental, "get_memory_info", lambda device: use)
    monkeypatch.setattr(tf.config.experimental, "get_memory_growth", lambda gpu: grows)
    assert hardware.free_gpu_memory() == free


@pytest.mark.parametrize(
    ("cores", "gigabytes", "workers"), [(96, 999, 98), (4, 999, 6), (96, 8, 8), (96, 0.5, 1)]
)
def test_simulators_fit_the_cores_and_the_memory(cores, gigabytes, workers, monkeypatch):
    monkeypatch.setattr(hardware, "usable_cores", lambda: cores)
    monkeypatch.setattr(memory, "available", lambda: int(gigabytes * 2**30))
    env = types.SimpleNamespace(unwrapped=type("Arm", (), {"__module__": "mujoco"})())
    assert evaluation.Evaluator(env, "Arm-v0", workers=None).workers == workers
