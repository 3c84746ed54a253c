"""Puts a dataset's named columns and cameras in the order that an agent was trained with."""

import numpy as np

from floq_tf._src.data.tables.streams import Stream
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.utils import images, layouts, migrate
from floq_tf._src.utils.spec import Layout, Spec


def arrange(data: Dataset, spec: Spec) -> None:
    """Changes `data` in place. Columns that differ by more than their order stay as they are."""
    _arrange_actions(data, spec)
    (vectors, *frames), apart = data.streams()
    if (order := _permutation(data.layout, spec.observation_layout)) is not None:
        rows = np.arange(len(data))
        vectors = Stream(data.vectors.take(order, 1), rows, vectors.lasts.take(order, 1))
        data.layout = spec.observation_layout
    cameras = data.cameras or []
    if keys := images.matched(spec.camera_layout or [], cameras):
        places = [list(dict(cameras)).index(key) for key in keys]
        frames = [frames[place] for place in places]
        data.checksums = [data.checksums[place] for place in places]
        data.cameras = spec.camera_layout
    data.set_streams([vectors, *frames], apart)


def _arrange_actions(data: Dataset, spec: Spec) -> None:
    wanted = migrate.action_layout(spec, data.action_layout, data.report.roles["actions"])
    if (order := _permutation(data.action_layout, wanted)) is not None:
        data.actions = data.actions.take(order, 1)
        data.action_layout = wanted


def _permutation(own: Layout | None, wanted: Layout | None) -> np.ndarray | None:
    if own and wanted and own != wanted and set(own) == set(wanted):
        return layouts.permutation(own, wanted)
    return None
