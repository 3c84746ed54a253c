import json
import os
import re
import runpy
import shutil
import subprocess
import sys

import numpy as np
import PIL.Image
import pytest
import scipy.stats
import tensorflow as tf
from google.protobuf import text_format
from tensorflow.core.protobuf import saved_model_pb2
from tensorflow.python.tools import saved_model_cli
from tensorflow_serving.apis.prediction_log_pb2 import PredictionLog
from tensorflow_serving.config.model_server_config_pb2 import ModelServerConfig

import floq_tf
from floq_tf._src.serving import export
from floq_tf._src.serving.exported_policy import load_policy
from tests import helpers

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(0)
ROWS = 5
INPUTS = {
    "observations": RANDOM.uniform(-1, 1, (ROWS, 3)).astype(np.float32),
    "actions": RANDOM.uniform(-2, 2, (ROWS, 1)).astype(np.float32),
    "noise": RANDOM.normal(size=(ROWS, 1)).astype(np.float32),
    "candidate_noise": RANDOM.normal(size=(ROWS, 6, 1)).astype(np.float32),
    "num_steps": np.int32(4),
    "num_candidates": np.int32(3),
}
SIGNATURES = {
    ("critic", "serving_default"): ["observations", "actions", "num_steps"],
    ("critic", "distilled"): ["observations", "actions"],
    ("critic", "trajectory"): ["observations", "actions", "num_steps"],
    ("policy", "serving_default"): ["observations"],
    ("policy", "one_step"): ["observations", "noise"],
    ("policy", "flow"): ["observations", "noise", "num_steps"],
    ("best_of_n", "serving_default"): ["observations", "num_candidates", "num_steps"],
    ("best_of_n", "with_noise"): ["observations", "candidate_noise", "num_steps"],
}
RANDOM_SIGNATURES = [("policy", "serving_default"), ("best_of_n", "serving_default")]
BY_ROW = {  # Each with the signature that it equals on good rows.
    ("critic", "batched"): "serving_default",
    ("critic", "batched_trajectory"): "trajectory",
    ("policy", "as_evaluated"): "serving_default",
    ("policy", "deterministic"): "serving_default",
    ("best_of_n", "batched"): "serving_default",
}
STEP_COUNTS = [*map(np.int32, (1, 2, 4, 8, 16, 37)), np.int32([3, 1, 37, 8, 2])]
SCALE = 0.5


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root = tmp_path_factory.mktemp("run")
    bindings = [
        "Agent.normalize_observations=True",
        f"Agent.reward_scale={SCALE}",
        "Agent.precision=bfloat16",
    ]
    helpers.train(root, *bindings, "Schedule.video_episodes=1", export=True)
    return root


def ask(run, requests, tmp_path):
    """Yields (request, answer) from each loader of a process that knows nothing of floq_tf."""
    encoded = [
        (
            f"{run}/export/{key[0]}/20",
            key[1],
            {k: (v.tolist(), v.shape, v.dtype.name) for k, v in inputs.items()},
        )
        for key, inputs in requests
    ]
    (tmp_path / "requests.json").write_text(json.dumps(encoded))
    output = helpers.python(
        "-I", helpers.ROOT / "tests/serving/client.py", tmp_path / "requests.json"
    )
    loaders = output.stdout.splitlines()
    assert len(loaders) == 2
    for line in loaders:
        for request, answer in zip(requests, json.loads(line), strict=True):
            yield (
                request,
                answer
                if isinstance(answer, str)
                else {k: np.reshape(*v) for k, v in answer.items()},
            )


def request(key, rows=ROWS, **changes):
    inputs = {name: (INPUTS | changes)[name] for name in SIGNATURES[key]}
    return key, {k: v[:rows] if v.ndim and k not in changes else v for k, v in inputs.items()}


def expected_for_row(agent, key, row, steps):
    """From the trained agent's networks, one row at a time and with units converted by hand."""
    spec, critic, policy = agent.model.spec, agent.model.critic, agent.model.policy
    s = tf.constant(
        (INPUTS["observations"][[row]] - spec.observation_mean) / spec.observation_std, tf.float32
    )
    a, noise = tf.constant(INPUTS["actions"][[row]] / 2), tf.constant(INPUTS["noise"][[row]])
    if key == ("critic", "distilled"):
        return {"q": np.mean(critic.q(s, a)) / SCALE}
    if key == ("policy", "one_step"):
        return {"actions": 2 * policy.act(s, noise)[0]}
    if key == ("policy", "flow"):
        return {"actions": 2 * policy.flow_actions(s, noise, steps)[0]}
    start = np.float32(np.linspace(*critic.velocity.start_range, 9)[None, 1::2])
    if key == ("best_of_n", "with_noise"):
        s = tf.tile(s, [6, 1])
        a = policy.act(s, INPUTS["candidate_noise"][row])
        q = np.mean(critic.integrate(s, a, tf.tile(start, [6, 1]), steps), axis=(0, 2)) / SCALE
        return {"actions": 2 * a[q.argmax()], "q": q.max()}
    if key == ("critic", "trajectory"):
        return {"z": critic.paths(s, a, steps).numpy()[:, :, 0] / SCALE}
    z = critic.integrate(s, a, tf.constant(start), steps).numpy() / SCALE
    return {"q": z.mean(), "q_std": z.std()}


def test_every_signature_matches_the_agent_without_floq_tf(run, tmp_path):
    agent, cache = floq_tf.load(run), {}
    requests = [
        request(key, num_steps=steps)
        for key, names in SIGNATURES.items()
        for steps in (STEP_COUNTS if "num_steps" in names else STEP_COUNTS[:1])
        if key not in RANDOM_SIGNATURES
    ]
    for (key, inputs), answer in ask(run, requests, tmp_path):
        steps = np.broadcast_to(inputs.get("num_steps", 1), ROWS).tolist()
        checked = (
            range(ROWS) if np.ndim(inputs.get("num_steps", [])) else [0]
        )  # Eager loops are slow.
        for row in checked:
            if (key, row, steps[row]) not in cache:
                cache[key, row, steps[row]] = expected_for_row(agent, key, row, steps[row])
            expected = cache[key, row, steps[row]]
            assert set(answer) == set(expected)
            for name, value in expected.items():
                if name == "z":  # A row with fewer steps repeats its last value.
                    value = value[np.minimum(range(max(steps) + 1), steps[row])]
                scale = np.abs(answer[name]).max()
                np.testing.assert_allclose(
                    answer[name][row], value, rtol=0, atol=1e-5 * scale, err_msg=str(key)
                )


def test_batch_sizes_limits_and_bad_inputs(run, tmp_path):
    good = [request(key, rows) for key in SIGNATURES for rows in (0, 1, ROWS, ROWS)]
    good += [request(key, 0, num_steps=np.int32([])) for key in SIGNATURES]
    good.append(request(("critic", "serving_default"), num_steps=np.int32(1024)))
    good.append(request(RANDOM_SIGNATURES[1], num_candidates=np.int32([1, 1024, 2, 3, 4])))
    bad = []
    for key, names in SIGNATURES.items():
        for name in names:
            value = INPUTS[name]
            if value.ndim:
                wrong = [
                    value * np.float32("nan"),
                    value + np.float32("inf"),
                    np.concatenate([value, value], -1),
                ]
                wrong += [value[:, 0]] + [value[:2]] * (name != "observations")
            else:
                wrong = [np.int32(0), np.int32(1025), np.int32([1, 2]), np.int32([1, 1, -1, 1, 1])]
            bad += [(name, request(key, **{name: one})) for one in wrong]

    answers = [answer for _, answer in ask(run, good + [one for _, one in bad], tmp_path)]
    for loader in (answers[: len(answers) // 2], answers[len(answers) // 2 :]):
        for (key, inputs), answer in zip(good, loader, strict=False):
            assert not isinstance(answer, str), (key, answer)
            assert all(
                len(v) == len(inputs["observations"]) and np.isfinite(v).all()
                for v in answer.values()
            )
            assert np.all(np.abs(answer.get("actions", 0)) <= 2)
        for i, key in enumerate(SIGNATURES):  # Only a signature that draws noise varies.
            first, second = loader[4 * i + 2], loader[4 * i + 3]
            assert all(np.array_equal(first[k], second[k]) for k in first) == (
                key not in RANDOM_SIGNATURES
            )
        for (name, (key, _)), answer in zip(bad, loader[len(good) :], strict=True):
            assert re.search(rf"\[{name} (must|holds)", str(answer)), (key, name, answer)


@pytest.mark.parametrize("key", SIGNATURES, ids="-".join)
def test_saved_model_cli(key, run, tmp_path, monkeypatch):
    inputs = request(key)[1]
    expressions = ";".join(f"{name}={value.tolist()}" for name, value in inputs.items())
    flags = f"run --dir={run}/export/{key[0]}/20 --tag_set=serve --signature_def={key[1]}"
    flags += f" --outdir={tmp_path}"
    monkeypatch.setattr(
        sys, "argv", ["saved_model_cli", *flags.split(), f"--input_exprs={expressions}"]
    )
    with pytest.raises(SystemExit) as stop, tf.Graph().as_default():
        saved_model_cli.main()
    assert not stop.value.code
    outputs = [np.load(path) for path in tmp_path.glob("*.npy")]
    assert outputs
    assert all(len(output) == ROWS and np.isfinite(output).all() for output in outputs)


@pytest.mark.parametrize(
    ("model", "networks"),
    [
        ("critic", ["velocity", "distilled"]),
        ("policy", ["one_step_policy", "flow_policy"]),
        ("best_of_n", ["one_step_policy", "velocity"]),
    ],
)
def test_a_model_holds_plain_ops_and_only_its_own_weights(model, networks, run):
    folder = run / "export" / model / "20"
    graph = saved_model_pb2.SavedModel.FromString(
        (folder / "saved_model.pb").read_bytes()
    ).meta_graphs[0]
    assert not re.search(
        'DT_BFLOAT16|DT_DOUBLE|DT_HALF|op: "Xla|_XlaMustCompile|PyFunc', str(graph.graph_def)
    )
    assert set(graph.signature_def) - {"__saved_model_init_op"} == {
        k[1] for k in (*SIGNATURES, *BY_ROW, ("policy", "control")) if k[0] == model
    }
    stored = sum(
        np.prod(shape)
        for name, shape in tf.train.list_variables(f"{folder}/variables/variables")
        if shape
    )
    assert stored == sum(
        v.size for k, v in helpers.checkpoint(run, 20).items() if k.split("/")[0] in networks
    )
    about = json.loads((folder / "assets.extra/floq.json").read_text())
    expected = {
        "format_version": 1,
        "step": 20,
        "task": "Pendulum-v1",
        "observation_shape": [3],
        "action_high": [2],
    }
    assert {key: about[key] for key in expected} == expected


@pytest.mark.parametrize(
    "path", sorted(helpers.ROOT.glob("export/requests/*.json")), ids=lambda p: p.stem
)
def test_the_request_examples_fit_the_models(path, run):
    """Decoded as TF Serving's REST documentation describes."""
    body, name = json.loads(path.read_text()), path.stem.partition("-")[0]
    assert f'base_path: "/models/{name}"' in (run / "export/models.config").read_text()
    model = tf.saved_model.load(run / "export" / name / "20")
    signature = model.signatures[body.pop("signature_name", "serving_default")]
    specs, ((kind, data),) = signature.structured_input_signature[1], body.items()
    if kind == "instances":
        data = {k: [row[k] for row in data] if len(specs) > 1 else data for k in specs}
    outputs = signature(**{k: tf.constant(v, specs[k].dtype) for k, v in data.items()})
    assert {len(x) for x in [*data.values(), *outputs.values()]} == {len(data["observations"])}


def test_the_example_clients(run, capsys):
    def call(script, *args):
        runpy.run_path(str(helpers.ROOT / "export" / script))["main"](*map(str, args))
        return capsys.readouterr().out

    line = call("score_actions.py", run / "export/critic/20").splitlines()[4]
    q = floq_tf.load(run).q(np.ones(3), [-2.0], num_steps=8)
    assert line.split()[:3] == ["8", "steps:", f"{q:.2f}"]
    assert (
        -2000
        < float(call("drive_environment.py", run / "export/policy/20", "Pendulum-v1").split()[-1])
        < -500
    )
    assert call("measure_latency.py", run / "export").count("| critic serving_default |") == 4


def served(root):
    """The version of each model, as TF Serving's own messages read the config."""
    text = (root / "export/models.config").read_text()
    models = text_format.Parse(text, ModelServerConfig()).model_config_list.config
    return {model.name: list(model.model_version_policy.specific.versions) for model in models}


@pytest.mark.parametrize("key", BY_ROW, ids="-".join)
def test_a_bad_row_leaves_the_others_alone(key, run):
    model = tf.saved_model.load(run / f"export/{key[0]}/20")

    def call(name, rows=slice(None), **changes):
        inputs = INPUTS | {"num_steps": STEP_COUNTS[-1], "num_candidates": np.int32([2] * ROWS)}
        names = SIGNATURES[key[0], BY_ROW[key]]
        outputs = model.signatures[name](
            **{k: tf.constant((inputs | changes)[k][rows]) for k in names}
        )
        return {k: x.numpy() for k, x in outputs.items()}

    observations = INPUTS["observations"].copy()
    observations[0, 1], observations[2, 0] = np.nan, np.inf
    found = call(key[1], observations=observations, num_steps=np.int32([3, 1, 37, 8, 5000]))
    valid = found.pop("valid")
    assert valid.tolist() == [False, True, False, True, key[0] == "policy"]
    for name, values in found.items():  # Strict JSON has no NaN.
        idle = floq_tf.load(run).model.spec.median_actions if name == "actions" else 0
        np.testing.assert_allclose(values[~valid], np.broadcast_to(idle, values[~valid].shape))
        assert np.isfinite(values).all()
    if key[0] == "critic" or key[1] == "deterministic":
        for name, values in call(key[1], slice(3, 4)).items():
            helpers.assert_close(values[0] * 1.0, (found | {"valid": valid})[name][3] * 1.0, 1e-5)
    if key[0] == "critic":  # Row 3 takes 8 steps, so every second time ends one.
        for name, values in call(BY_ROW[key], slice(3, 4)).items():
            helpers.assert_close(
                found[name][3, ::2] if name == "z" else found[name][3], values[0], 1e-5
            )


def test_the_agent_is_served_as_it_was_evaluated(run, tmp_path):
    agent = floq_tf.load(run)
    agent.best_of_n = floq_tf.BestOfN(num_candidates=8, proposal="flow", num_steps=2)
    folders, seen = floq_tf.export_models(agent, tmp_path), INPUTS["observations"]
    policy, best = (tf.saved_model.load(folders[name]) for name in ("policy", "best_of_n"))
    about = json.loads((folders["policy"] / "assets.extra/floq.json").read_text())
    assert (about["num_candidates"], about["ranking_num_steps"]) == (8, 2)

    actions = agent.act(seen, deterministic=True)
    helpers.assert_close(agent.act(seen[::-1], deterministic=True)[::-1], actions, 1e-5)
    helpers.assert_close(agent.act(seen[2], deterministic=True), actions[2], 1e-5)
    found = policy.signatures["deterministic"](observations=tf.constant(seen))["actions"]
    helpers.assert_close(found, actions, 1e-5)
    inputs = {"observations": seen, "candidate_noise": [about["deterministic_noise"]] * ROWS}
    inputs = tf.nest.map_structure(tf.constant, {k: np.float32(x) for k, x in inputs.items()})
    found = best.signatures["with_noise"](**inputs, num_steps=tf.constant(2))["actions"]
    helpers.assert_close(found, actions, 1e-5)

    many = np.repeat(seen[:1], 2000, axis=0)
    drawn, plain = (
        policy.signatures[name](observations=tf.constant(many))["actions"].numpy().ravel()
        for name in ("as_evaluated", "serving_default")
    )
    own = agent.act(many, seed=0).ravel()
    distances = [scipy.stats.ks_2samp(own, x).statistic for x in (drawn, plain)]
    assert distances[0] < 0.1 < distances[1]  # Chance passes 0.1 once in 10^8.


@pytest.mark.parametrize("model", ["critic", "policy", "best_of_n"])
def test_the_warm_up_asks_every_signature(model, run):
    folder, asked = run / f"export/{model}/20", set()
    loaded = tf.saved_model.load(folder)
    path = str(folder / "assets.extra/tf_serving_warmup_requests")
    for record in tf.data.TFRecordDataset(path).as_numpy_iterator():
        request = PredictionLog.FromString(record).predict_log.request
        inputs = {name: tf.constant(tf.make_ndarray(x)) for name, x in request.inputs.items()}
        outputs = loaded.signatures[request.model_spec.signature_name](**inputs)
        assert request.model_spec.name == model
        assert {len(x) for x in (*inputs.values(), *outputs.values())} == {1}  # As batching needs.
        assert all(np.isfinite(x).all() for x in outputs.values())
        asked.add(request.model_spec.signature_name)
    assert asked == set(loaded.signatures)


def test_a_config_names_only_the_models_that_there_are_and_spares_the_users(tmp_path, caplog):
    agent = helpers.train(tmp_path, files=["gin/agents/bc.gin"], export=True)
    assert served(tmp_path) == {"policy": [20]}
    (tmp_path / "export/models.config").write_text("# Mine")
    floq_tf.export_models(agent, tmp_path)
    assert (tmp_path / "export/models.config").read_text() == "# Mine"
    assert "Name version 20 in it" in caplog.text


def test_the_export_command_takes_any_checkpoint(run, tmp_path, capsys):
    root = shutil.copytree(run, tmp_path / "run")
    assert helpers.command("export", f"--root_dir={root}", "--step=7") == 2
    assert "It has: [10, 20]" in capsys.readouterr().err
    shutil.copytree(root / "export/policy/20", root / "export/policy/10")
    (root / "export/policy/10/stale").touch()
    assert helpers.command("export", f"--root_dir={root}", "--step=10", "--proposal=flow") == 0
    assert sorted(path.name for path in (root / "export/policy").iterdir()) == ["10", "20"]
    assert not (root / "export/policy/10/stale").exists()
    about = json.loads((root / "export/best_of_n/10/assets.extra/floq.json").read_text())
    assert (about["step"], about["proposal"]) == (10, "flow")

    assert served(root) == {"critic": [10], "policy": [10], "best_of_n": [10]}
    assert load_policy(root / "export/policy")[1]["step"] == 10
    export.export_models(floq_tf.load(root).model, root / "export", is_chosen=False)
    assert served(root)["policy"] == [10]  # As when a finished run's command is given again.
    (root / "checkpoints/20.npz").unlink()
    assert helpers.command("export", f"--root_dir={root}", "--step=20") == 0
    assert served(root)["policy"] == [20]


def test_evaluating_a_run_and_its_export(run, tmp_path, capsys):
    def evaluate(*flags):
        as_in_training = "--episodes=2", "--seed=0", f"--json={tmp_path}/scores.json"
        assert helpers.command("evaluate", *as_in_training, *flags) == 0
        return json.loads((tmp_path / "scores.json").read_text())

    sweep = evaluate(
        f"--root_dir={run}",
        "--step=best",
        "--num_candidates=1,4",
        "--num_steps=1,2",
        f"--plot={tmp_path}/a.png",
    )
    assert [(row["num_candidates"], row["num_steps"]) for row in sweep] == [
        (1, None),
        (4, 1),
        (4, 2),
    ]
    assert sweep[0]["return"] == helpers.rows(run)[-1]["evaluation/return"] != sweep[1]["return"]
    assert PIL.Image.open(tmp_path / "a.png").size == (600, 400)
    (exported,) = evaluate(f"--policy_dir={run}/export/policy", f"--video={tmp_path}/a.gif")
    assert exported["return"] == pytest.approx(sweep[0]["return"], rel=1e-3)
    assert PIL.Image.open(tmp_path / "a.gif").n_frames > 50
    assert ("evaluation/video", 20) in helpers.tensorboard_entries(run)
    assert (
        helpers.command("evaluate", f"--root_dir={run}", "--env_name=MountainCarContinuous-v0") == 2
    )
    assert "does not fit the agent" in capsys.readouterr().err


def test_the_batching_config_takes_requests_beyond_one_batch():
    text = (helpers.ROOT / "export/batching.config").read_text()
    config = dict(re.findall(r"^(\w+) \{ value: (\w+) \}$", text, re.MULTILINE))
    largest, piece = int(config["max_batch_size"]), int(config["max_execution_batch_size"])
    assert config["enable_large_batch_splitting"] == "true"
    assert piece < largest <= piece * int(config["max_enqueued_batches"])
    assert f"up to {largest:,} rows" in (helpers.ROOT / "export/README.md").read_text()


@pytest.mark.skipif(not shutil.which("cc") and not os.environ.get("CI"), reason="No C compiler")
def test_the_c_client_builds_as_documented_and_calls_each_model(run, tmp_path):
    page = (helpers.ROOT / "export/README.md").read_text()
    build = re.search(r"^    (TF=.*?)\n    \./call_model", page, re.DOTALL | re.MULTILINE)[1]
    shutil.copytree(helpers.ROOT / "export", tmp_path / "export")
    subprocess.run(build.replace("python", sys.executable), shell=True, cwd=tmp_path, check=True)

    def call(model, signature, *inputs):
        command = [tmp_path / "call_model", run / f"export/{model}/20", signature, *inputs]
        return subprocess.run(command, capture_output=True, text=True)

    for key, steps in [
        (("critic", "serving_default"), 3),
        (("policy", "flow"), 5),
        (("best_of_n", "with_noise"), 37),
    ]:
        arrays = {name: INPUTS[name] for name in SIGNATURES[key][:-1]}
        given = [
            f"{name}={'x'.join(map(str, x.shape))}:{','.join(map(str, x.ravel()))}"
            for name, x in arrays.items()
        ]
        lines = map(str.split, call(*key, *given, f"num_steps={steps}").stdout.splitlines())
        found = {name: np.float32(values) for name, *values in lines}
        model = tf.saved_model.load(run / f"export/{key[0]}/20")
        expected = model.signatures[key[1]](**arrays, num_steps=tf.constant(steps))
        assert found.keys() == expected.keys()
        for name, values in expected.items():
            helpers.assert_close(found[name], np.ravel(values), 1e-5)
    for inputs, message in [
        (["observations=1x3:1,2"], "too few numbers for observations"),
        (["observations=1x3:1,2,nan"], "observations holds NaN"),
        (["state=1"], "nothing named state"),
    ]:
        refused = call("policy", "serving_default", *inputs)
        assert (refused.returncode, message in refused.stderr) == (2, True)
