"""Package metadata."""

import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
VERSION = re.findall(r'__version__ = "(.+)"', (ROOT / "floq_tf/__init__.py").read_text())[0]
# 3.5 changed the contacts that OGBench's data was recorded with. Python 3.14 has no earlier wheel.
MUJOCO = "mujoco<3.5; python_version < '3.14'"

EXTRAS = {
    "docs": ["mkdocs<2", "mkdocs-material", "mkdocstrings[python]"],  # 2 drops plugins.
    "gpu": ["tensorflow[and-cuda]>=2.22"],
    "litert": ["ai-edge-litert>=2.4"],
    "minari": ["minari[hdf5,hf]>=0.5.4"],
    "ogbench": ["dm-env", "imageio", "lxml", "pyparsing"],  # What it uses of its requirements.
    "onnx": ["onnxruntime>=1.32", "tf2onnx>=1.17"],
    "report": ["pandas<3", "rliable>=1.2"],  # rliable fails with pandas 3.
    "sweep": ["cryptography", "dask-jobqueue>=0.9", "distributed>=2026.11"],
    "video": ["imageio", "imageio-ffmpeg", "pygame-ce"],
}
EXTRAS["test"] = [
    *EXTRAS["litert"],
    *EXTRAS["onnx"],
    *EXTRAS["report"],
    *EXTRAS["sweep"],
    *EXTRAS["video"],
    "minari[create,hdf5]>=0.5.4",
    "build",
    "import-linter>=2.5",
    "markdown-it-py",
    "mypy",
    "pytest",
    "pytest-timeout",
    "pytest-xdist",
    "ruff",
    "setuptools>=69",
    "tensorflow-serving-api",
]

setup(
    name="floq_tf",
    version=VERSION,
    description="floq, offline RL with a flow-matching critic, in TensorFlow and Keras 3",
    long_description=(ROOT / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    python_requires=">=3.10",
    # gin/ ships inside the package: at the top level it would hide gin-config.
    packages=[*find_packages(include=["floq_tf", "floq_tf.*"]), "floq_tf._gin"],
    package_dir={"floq_tf": "floq_tf", "floq_tf._gin": "gin"},
    package_data={
        "floq_tf": ["py.typed", "**/*.csv", "**/*.npz"],
        "floq_tf._gin": ["**/*.gin", "**/*.toml"],
    },
    include_package_data=False,
    install_requires=[
        "absl-py",
        "beautifulsoup4>=4.13",  # To decode text.
        "clevercsv>=0.8",  # To find a table's delimiter.
        "dm_control<=1.0.36; python_version < '3.13'",  # The last for that MuJoCo.
        "filelock>=4",
        "gin-config~=0.5.0",
        "gymnasium>=1.4",
        "h5py",
        "joblib",
        "keras>=3.12,<4",
        "matplotlib",
        MUJOCO,
        "numpy>=2.2",
        # It needs labmaze, which has no later wheels. See docs/paper.md#on-python-313.
        "ogbench~=1.2.2; python_version < '3.13'",
        "pillow",
        "pooch",
        "psutil",
        "pyarrow>=17",
        "pydantic>=2",
        "python-dateutil",
        "requests",
        "scipy",
        "tabulate",
        "tensorboard>=2.22",
        "tensorflow>=2.22,<3",
        # Its `tf` extra brings tf-keras, each release of which admits one minor version of
        # TensorFlow. That, and not the line above, decides the newest TensorFlow that installs.
        "tensorflow-probability[tf]>=0.25",
        "tomli; python_version < '3.11'",
        "tqdm",
        "typing-extensions",
    ],
    extras_require=EXTRAS,
)
