import http.server
import io
import threading

import numpy as np
import ogbench
import pytest

from floq_tf import InputError
from floq_tf._src.data.readers import download
from floq_tf._src.data.tasks import regeneration
from floq_tf._src.data.tasks.ogbench_data import OGBench
from floq_tf._src.data.tasks.oracles import Demonstrator
from floq_tf._src.data.tasks.task import Task
from floq_tf._src.envs.make import make_env, quietly
from floq_tf._src.envs.ogbench_ids import OGBenchId
from tests.helpers import command

MAZE = "pointmaze-medium-navigate-singletask-v0"
TASKS = ["cube-single-play-singletask-task2-v0", "scene-play-singletask-task1-v0", MAZE]


@pytest.mark.parametrize("name", TASKS)
def test_data_is_what_ogbench_loads(name, ogbench_dir):
    data = Task(env_name=name).load(make_env(name), OGBench())
    path = ogbench_dir / f"{OGBenchId.parse(name).dataset}.npz"
    with quietly():
        _, *theirs = ogbench.make_env_and_datasets(name, dataset_path=str(path))
    assert data.source["origin"] == "FLOQ_DATA_DIR"
    for ours, expected in zip(data.parts, theirs, strict=True):
        expected["ends"] = expected.pop("terminals")
        np.testing.assert_equal({key: getattr(ours, key) for key in expected}, expected)
    as_file = Task(env_name=name, dataset=str(path)).load(make_env(name), OGBench())
    assert as_file.training.fingerprint() == data.training.fingerprint()


def test_an_ogbench_file_needs_its_task(ogbench_dir):
    path = str(ogbench_dir / "pointmaze-medium-navigate-v0-val.npz")
    with pytest.raises(InputError, match=r"set Task\.env_name"):
        Task(dataset=path).load(None, OGBench())
    with pytest.raises(InputError, match="is not data of"):
        Task(env_name=TASKS[1], dataset=path).load(make_env(TASKS[1]), OGBench())


def archive():
    buffer = io.BytesIO()
    np.savez(buffer, observations=np.arange(50_000))
    return buffer.getvalue()


@pytest.fixture
def mirror(empty_machine, monkeypatch):
    """A loopback server that acts out `script`, one entry per request, and then serves well."""
    body, script, requests = archive(), [], []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            action = script.pop(0) if script else "whole"
            if action == "stall":
                threading.Event().wait(1)
                return
            self.send_response(action if isinstance(action, int) else 200)
            if action in ("whole", "cut"):
                self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write({"whole": body, "page": b"<html>"}.get(action, body[:1000]))

        def log_message(self, *args):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("FLOQ_OFFLINE", "0")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download.time, "sleep", lambda seconds: None)
    url = f"http://127.0.0.1:{server.server_port}/data/"
    monkeypatch.setattr(download, "TIMEOUT", 0.3)
    yield OGBench(url=url, regenerate=False), script, requests
    server.shutdown()


@pytest.mark.parametrize("fault", ["cut", "cut without a length", "page", "stall", 503])
def test_a_download_is_retried_and_never_kept_in_part(fault, mirror, empty_machine):
    source, script, requests = mirror
    script += [fault] * 3
    with pytest.raises(InputError, match=r"Cannot download .* OGBench\.regenerate is False"):
        source.find(OGBenchId.parse(MAZE))
    assert len(requests) == 3
    assert [p.name for p in empty_machine.rglob("*") if p.is_file() and p.suffix != ".lock"] == []

    script += [fault] * 2
    path, origin = source.find(OGBenchId.parse(MAZE))
    assert (path.parent, origin["origin"]) == (empty_machine / "home/.ogbench/data", "download")
    assert path.read_bytes() == regeneration.validation_path(path).read_bytes() == archive()
    assert requests[-1] == "/data/pointmaze-medium-navigate-v0-val.npz"


def test_the_order_of_sources(mirror, empty_machine, monkeypatch):
    source, script, requests = mirror
    task = OGBenchId.parse(MAZE)
    monkeypatch.setenv("FLOQ_OFFLINE", "1")
    with pytest.raises(InputError, match="FLOQ_OFFLINE"):
        source.find(task)
    assert not requests
    monkeypatch.setenv("FLOQ_OFFLINE", "0")
    script.append(404)
    with pytest.raises(InputError, match="404"):
        source.find(task)
    assert len(requests) == 1  # Asking again would not help.

    monkeypatch.setenv("FLOQ_DATA_DIR", str(empty_machine))
    assert [source.find(task)[1]["origin"] for _ in range(2)] == ["download", "OGBench cache"]
    (empty_machine / f"{task.dataset}.npz").write_bytes(archive())
    assert source.find(task)[1]["origin"] == "FLOQ_DATA_DIR"
    assert len(requests) == 3


def test_regeneration_is_announced_seeded_and_resumable(empty_machine, monkeypatch, caplog, capsys):
    data = Task(env_name=MAZE).load(make_env(MAZE), OGBench(episodes=4))
    assert "REGENERATED" in caplog.text
    assert (data.source["origin"], data.source["recipe"]["episodes"]) == ("regenerated", 4)
    assert [len(part) for part in data.parts] == [4000, 1000]
    assert not (empty_machine / "home/.ogbench").exists()
    first = regeneration.cached_path("pointmaze-medium-navigate-v0", 4, 0)

    monkeypatch.setenv("FLOQ_CACHE_DIR", str(empty_machine / "other"))
    save, saved = regeneration._save, []

    def save_two(path, arrays):
        if len(saved) == 2:
            raise KeyboardInterrupt
        saved.append(save(path, arrays))

    flags = ["generate", f"--dataset={MAZE}", "--episodes=4", "--workers=1"]
    with monkeypatch.context() as patch:
        patch.setattr(regeneration, "_save", save_two)
        assert command(*flags) == 130
    assert command(*flags) == 0
    output = capsys.readouterr()
    assert "Simulating 3 of 5 episodes" in output.err
    with np.load(first) as a, np.load(output.out.strip()) as b:
        np.testing.assert_equal(dict(a), dict(b))

    monkeypatch.setenv("FLOQ_DATA_DIR", str(first.parent))  # Moving it does not make it official.
    assert OGBench().find(OGBenchId.parse(MAZE))[1]["origin"] == "regenerated"
    with pytest.raises(InputError, match="forbids"):
        OGBench(regenerate=False).find(OGBenchId.parse(MAZE))


@pytest.mark.parametrize(
    "dataset", ["cube-single-play-v0", "scene-play-v0", "pointmaze-medium-navigate-v0"]
)
def test_a_regenerated_episode_looks_like_ogbenchs(dataset, ogbench_dir):
    demonstrator = Demonstrator(dataset)
    episode = demonstrator.episode(0)
    with np.load(ogbench_dir / f"{dataset}-val.npz") as file:
        theirs = dict(file)
    assert set(episode) == {*theirs, "qvel"}
    for key, array in theirs.items():
        assert (episode[key].dtype, episode[key].shape) == (array.dtype, array[:1001].shape), key
    np.testing.assert_array_equal(episode["terminals"], theirs["terminals"][:1001])
    # How much it moves, within the spread of their episodes.
    for measure in (
        lambda x: np.abs(x["actions"]),
        lambda x: np.abs(np.diff(x["observations"], axis=0, prepend=x["observations"][:1])),
    ):
        means = np.median(measure(theirs).sum(axis=1).reshape(-1, 1001), axis=1)
        assert abs(np.median(measure(episode).sum(axis=1)) - means.mean()) < 4 * means.std()


def test_puzzle_episodes_press_buttons_and_repeat():
    demonstrator = Demonstrator("puzzle-3x3-play-v0")
    demonstrator._recipe = demonstrator._recipe._replace(steps=150)
    first, other, again = (demonstrator.episode(seed) for seed in (0, 1, 0))
    np.testing.assert_equal(first, again)
    assert not np.array_equal(first["actions"], other["actions"])
    assert np.diff(first["button_states"], axis=0).any(axis=1).sum() >= 3


def test_the_walker_carries_the_ant_through_the_maze():
    demonstrator = Demonstrator("antmaze-medium-navigate-v0")
    episode = demonstrator.episode(0)
    position = episode["observations"][:, :2]
    assert (episode["actions"].shape, episode["qpos"].shape) == ((1001, 8), (1001, 15))
    assert np.linalg.norm(np.diff(position, axis=0), axis=1).mean() > 0.1
    assert np.ptp(position, axis=0).max() > 12  # Three cells.
    np.testing.assert_equal(demonstrator.episode(0), episode)
