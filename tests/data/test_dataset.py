"""Ordinary files give the same transitions as a clean one, and broken ones a clear message."""

import io
import pickle
import zipfile

import h5py
import numpy as np
import pytest

from floq_tf import Dataset, InputError
from floq_tf._src.data.tables import table
from floq_tf._src.data.tasks.splitting import hold_out
from floq_tf._src.utils.spec import Transition

# Four episodes: ended by the task, by a time limit, after one step, and by the end of the file.
CLEAN = {
    "observations": np.float32([[i, -i] for i in range(8)]),
    "actions": np.float32([[i % 3 - 1] for i in range(8)]),
    "rewards": np.float32([-1, -1, 0, -2, -3, 0, -4, -5]),
    "next_observations": np.float32([[i, -i] for i in (1, 2, 20, 4, 40, 50, 7, 70)]),
    "terminals": np.array([0, 0, 1, 0, 0, 1, 0, 0], bool),
    "timeouts": np.array([0, 0, 0, 0, 1, 0, 0, 0], bool),
}
RIGHT = Transition(
    *(CLEAN[key] for key in ("observations", "actions", "rewards")),
    masks=np.float32([1, 1, 0, 1, 1, 0, 1, 1]),
    next_observations=CLEAN["next_observations"],
    ends=np.float32([0, 0, 1, 0, 1, 1, 0, 1]),
)


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for key, array in arrays.items():
            file[key] = array


def save_npz(path, **arrays):
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)


@pytest.fixture(params=[save_npz, save_hdf5], ids=["npz", "hdf5"])
def load(request, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_PIECE", 6)  # Several pieces per column.

    def load(arrays):
        request.param(tmp_path / "data", **{k: v for k, v in arrays.items() if v is not None})
        return Dataset.load(tmp_path / "data")

    return load


def assert_holds(dataset, expected=RIGHT):
    for name, array in expected._asdict().items():
        np.testing.assert_array_equal(getattr(dataset, name), array, err_msg=name, strict=True)


def renamed(**names):
    return {names.get(key, key): array for key, array in CLEAN.items()}


def converted(convert, keys=CLEAN):
    return CLEAN | {key: convert(CLEAN[key]) for key in keys}


FLAGS = ("terminals", "timeouts")
ORDINARY = {
    "clean": CLEAN,
    **{
        str(t): converted(lambda x, t=t: x.astype(t))
        for t in ("float64", "float16", "int64", "int8", ">f4")
    },
    "column-major": converted(np.asfortranarray),
    "columns": converted(lambda x: x[:, None], ("rewards", *FLAGS)),
    "flat actions": converted(np.ravel, ["actions"]),
    "extra keys": CLEAN | {"infos/qpos": np.full((3, 2), np.nan), "version": np.float32(2)},
    "extra keys with near names": CLEAN | {"valid": np.ones(8), "states": np.ones((8, 5))},
    "states": renamed(observations="state", next_observations="next_state"),
    "short names": renamed(
        observations="obs", next_observations="next_obs", rewards="reward", terminals="dones"
    ),
    "gymnasium's names": renamed(
        terminals="terminations", timeouts="truncations", actions="action"
    ),
    "upper case": {key.upper(): array for key, array in CLEAN.items()},
    "mixed case": renamed(observations="Obs", next_observations="NextObs", terminals="Done"),
    "terminal and timeout together": CLEAN | {"timeouts": CLEAN["timeouts"] | CLEAN["terminals"]},
    "no timeouts, but a jump in the observations": CLEAN | {"timeouts": None},
    "masks alone": CLEAN | {"masks": RIGHT.masks, "terminals": None, "timeouts": None},
    "masks win": CLEAN | {"masks": RIGHT.masks, "terminals": RIGHT.ends, "timeouts": None},
    "dones beside terminals": CLEAN | {"dones": RIGHT.ends, "timeouts": None},
}


@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_forms(form, load):
    assert_holds(load(ORDINARY[form]))


def test_python_lists_and_the_callers_arrays_stay_theirs():
    assert_holds(Dataset(**converted(np.ndarray.tolist)))
    arrays = converted(np.copy)
    del arrays["next_observations"]
    Dataset(**arrays)
    np.testing.assert_equal(arrays, {key: CLEAN[key] for key in arrays})


@pytest.mark.parametrize("name", ["DATA.NPZ", "my données.npz", "~old.npz", "~/data.HDF5"])
def test_paths(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (save_hdf5 if "HDF5" in name else save_npz)(name.removeprefix("~/"), **CLEAN)
    assert_holds(Dataset.load(name))


def test_next_observations_are_derived_within_episodes(load):
    dataset = load(CLEAN | {"next_observations": None})
    kept = [0, 1, 2, 3, 5, 6]  # Rows 4 and 7 have no successor. Rows 2 and 5 need none.
    expected = Transition(*(field[kept] for field in RIGHT))._replace(
        next_observations=CLEAN["observations"][[1, 2, 2, 4, 5, 7]],
        ends=np.float32([0, 0, 1, 1, 1, 1]),
    )
    assert_holds(dataset, expected)
    assert dataset.origins.tolist() == kept
    assert hold_out(dataset, 2).place(0) == "row 5"


def test_ogbench_meaning_a_success_does_not_end_the_trajectory(load):
    flags = {"terminals": np.arange(8) % 4 == 3, "masks": np.float32([1, 0, 0, 1, 1, 1, 0, 1])}
    arrays = CLEAN | flags | {"timeouts": None, "next_observations": None}
    dataset = load(arrays)
    assert dataset.observations[:, 0].tolist() == [0, 1, 2, 4, 5, 6]
    assert dataset.next_observations[:, 0].tolist() == [1, 2, 3, 5, 6, 7]
    assert dataset.masks.tolist() == [1, 0, 0, 1, 1, 0]
    assert dataset.ends.tolist() == [0, 0, 1, 0, 0, 1]


def test_an_unknown_key_that_may_mark_endings_gets_a_warning(caplog):
    assert_holds(Dataset.load(CLEAN | {"is_terminal": CLEAN["terminals"], "masks": None}))
    assert "'is_terminal' is ignored" in caplog.text


def test_dict_observations_join_in_sorted_order(load):
    parts = {
        f"{key}/{name}": CLEAN[key][:, column]
        for key in ("observations", "next_observations")
        for name, column in (("z", 1), ("arm/x", 0))
    }
    dataset = load(CLEAN | {"observations": None, "next_observations": None} | parts)
    assert_holds(dataset)
    assert dataset.layout == [("arm/x", 1), ("z", 1)]
    nested = {k: {"z": CLEAN[k][:, 1], "arm": {"x": CLEAN[k][:, :1]}} for k in CLEAN if "obs" in k}
    assert_holds(Dataset(**CLEAN | nested))


@pytest.mark.parametrize("rewards", [np.full(8, -1.0), np.arange(1.0, 9), np.zeros(8)])
def test_rewards_stay_as_they_are(rewards, load):
    assert_holds(load(CLEAN | {"rewards": rewards}), RIGHT._replace(rewards=np.float32(rewards)))


def spoiled(key, value):
    array = CLEAN[key].astype(np.float64)
    array[5:] = value
    return CLEAN | {key: array}


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (spoiled("observations", np.nan), "'observations' is nan in row 5"),
        (spoiled("rewards", -np.inf), "'rewards' is -inf in row 5"),
        (spoiled("actions", 2e19), r"'actions' is 2e\+19 in row 5, which is too large"),
        (spoiled("next_observations", 1e300), "'next_observations' is 1e.300 in row 5"),
        (spoiled("terminals", 2), "'terminals' is 2 in row 5"),
        (CLEAN | {"rewards": np.zeros(6)}, "'rewards' has 6 rows but 'observations' has 8: row 6"),
        (CLEAN | {"rewards": np.zeros((8, 2))}, "'rewards' has shape"),
        (CLEAN | {"rewards": None}, "no key for rewards. Keys found: .*actions"),
        (CLEAN | {"obs": CLEAN["observations"]}, "both mean observations"),
        (CLEAN | {"next_observations": np.zeros((8, 3))}, "not shaped like the observations"),
        (CLEAN | {"actions": np.array([b"left"] * 8)}, "'actions' has type"),
        (converted(lambda x: x[:0]), "is empty"),
        (
            CLEAN | {"next_observations": None, "terminals": None, "timeouts": np.ones(8)},
            "no row has a next",
        ),
    ],
)
def test_bad_arrays(arrays, message, load):
    with pytest.raises(InputError, match=f"In .*data: .*{message}"):
        load(arrays)


@pytest.mark.parametrize("save", [save_npz, save_hdf5])
def test_broken_files(save, tmp_path):
    path = tmp_path / "data"
    save(path, **CLEAN)
    whole = path.read_bytes()
    for content, message in [
        (b"", "empty"),
        (whole[: len(whole) // 2], "truncated"),
        (pickle.dumps(CLEAN), "a pickle"),
        (b"GIF89a\1\0\1\0\0!", "in none of the formats"),
        (b"observations,actions\n", "no table"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"{path} is {message}"):
            Dataset.load(path)


def test_pickled_arrays_and_flipped_bits(tmp_path):
    path = tmp_path / "data.npz"
    np.savez(path, **CLEAN | {"observations": np.array([{"x": 1}] * 8)})
    with pytest.raises(InputError, match="'observations' holds pickled"):
        Dataset.load(path)
    np.savez(path, **CLEAN)
    path.write_bytes(path.read_bytes().replace(CLEAN["rewards"].tobytes(), bytes(32)))
    with pytest.raises(InputError, match="damaged"):
        Dataset.load(path)


def test_too_much_data_is_refused_from_its_headers(tmp_path):
    """These files hold nothing but headers, so reading on would fail otherwise."""
    shapes = {key: (10**12, *array.shape[1:]) for key, array in CLEAN.items()}
    with (
        zipfile.ZipFile(tmp_path / "big.npz", "w") as archive,
        h5py.File(tmp_path / "big.h5", "w") as file,
    ):
        for key, shape in shapes.items():
            header = io.BytesIO()
            np.lib.format.write_array_header_1_0(
                header, {"descr": "<f4", "fortran_order": False, "shape": shape}
            )
            archive.writestr(f"{key}.npy", header.getvalue())
            file.create_dataset(key, shape, "float32", chunks=True)
    for name in ("big.npz", "big.h5"):
        with pytest.raises(InputError, match=f"{name}: the 1,000,000,000,000 rows .* GB of memory"):
            Dataset.load(tmp_path / name)


def test_held_out_episodes_are_whole():
    dataset = Dataset(**CLEAN)
    before = dataset.fingerprint()
    assert_holds(hold_out(dataset, 2), Transition(*(field[5:] for field in RIGHT)))
    assert_holds(dataset, Transition(*(field[:5] for field in RIGHT)))
    assert dataset.fingerprint() != before == Dataset(**converted(np.float64)).fingerprint()


def test_edits_to_the_arrays_are_what_is_trained_on():
    edited, clean = Dataset(**CLEAN), Dataset(**CLEAN)
    edited.observations -= 1
    edited.next_observations -= 2
    edited.rewards = 3 * edited.rewards
    steps = edited.release().transitions()
    np.testing.assert_array_equal(steps.next_observations, clean.next_observations - 2)
    np.testing.assert_array_equal(steps.observations, clean.observations - 1)
    np.testing.assert_array_equal(steps.rewards, 3 * clean.rewards)
