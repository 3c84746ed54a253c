"""Videos of finished episodes, replayed in a separate process: renderers can crash outright."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import PIL.Image

from floq_tf._src.envs.episodes import Episode
from floq_tf._src.envs.make import make_env
from floq_tf._src.utils import rendering
from floq_tf._src.utils.errors import RunError

RENDERERS = ("egl", "glfw", "osmesa") if sys.platform == "linux" else ("",)
GIF_FRAMES, GIF_WIDTH = 150, 256  # Small enough for TensorBoard.
ADVICE = f"{rendering.ADVICE} Pendulum and .mp4 files need an extra: pip install '.[video]'"


def record(env_name: str | None, episodes: list[Episode], suffix: str) -> bytes:
    """The episodes one after another, as a .gif or an .mp4."""
    if env_name is None:
        raise RunError("Videos need the environment's id.")
    reasons = []
    with tempfile.TemporaryDirectory() as folder:
        script, video = Path(folder, "episodes.npz"), Path(folder, f"video{suffix}")
        np.savez(script, allow_pickle=False, **{str(one.seed): one.actions for one in episodes})
        for renderer in RENDERERS:
            env = os.environ | {"MUJOCO_GL": renderer, "SDL_VIDEODRIVER": "dummy"}
            env.pop(rendering.WISH, None)
            env["PYTHONPATH"] = os.pathsep.join(sys.path)
            command = [sys.executable, "-m", __name__, env_name, str(script), str(video)]
            try:
                result = subprocess.run(
                    command, env=env, capture_output=True, text=True, timeout=600 * len(episodes)
                )
            except subprocess.TimeoutExpired:
                reasons.append("it timed out")
                break
            if result.returncode == 0:
                return video.read_bytes()
            reasons.append("".join(result.stderr.strip().splitlines()[-1:]) or "it crashed")
    raise RunError(f"No renderer works for {env_name} ({reasons[0]}). {ADVICE}")


def _frames(env_name: str, script: str, stride: int) -> Iterator[np.ndarray]:
    with make_env(env_name, render_mode="rgb_array") as env, np.load(script) as episodes:
        for seed, actions in episodes.items():
            env.reset(seed=int(seed))
            for step, action in enumerate(actions):
                if step % stride == 0:
                    yield np.array(env.render())
                if any(env.step(action)[2:4]):
                    break


def _write(env_name: str, script: str, video: str) -> None:
    if video.endswith(".mp4"):
        import imageio.v2 as imageio

        with imageio.get_writer(video, fps=30, macro_block_size=2) as writer:
            for frame in _frames(env_name, script, 1):
                writer.append_data(frame)
        return
    with np.load(script) as episodes:
        stride = -(-sum(len(actions) for actions in episodes.values()) // GIF_FRAMES)
    images = [PIL.Image.fromarray(frame) for frame in _frames(env_name, script, stride)]
    for image in images:
        image.thumbnail((GIF_WIDTH, GIF_WIDTH))
    images[0].save(
        video, save_all=True, append_images=images[1:], duration=min(33 * stride, 100), loop=0
    )


if __name__ == "__main__":
    _write(*sys.argv[1:])
