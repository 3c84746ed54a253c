"""Chooses a policy for a log by its estimate: among plain cloning and a few alphas."""

import dataclasses
import shutil
from collections.abc import Sequence

from floq_tf._src.control import display, responses, tuning_record
from floq_tf._src.control.choice import Candidate, choose, is_fit_to_serve
from floq_tf._src.control.estimate import Estimator
from floq_tf._src.control.model_estimator import ModelEstimator
from floq_tf._src.control.search import Search
from floq_tf._src.serving.export import export_models
from floq_tf._src.training import estimates
from floq_tf._src.training.checkpoints import Checkpoints, state_of
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils import files
from floq_tf._src.utils.errors import InputError


def tune(
    gin_files: Sequence[str], bindings: Sequence[str], alphas: Sequence[float], folder: RunFolder
) -> str:
    """Makes `folder` the run of the chosen policy, and returns a summary."""
    search = Search(gin_files, bindings, folder)
    config = search.config()
    with folder.locked():
        if folder.tuning.exists():
            return tuning_record.read_summary(folder, config, alphas)
        # A stop within `_adopt` leaves the record of a candidate. Any other is another run's.
        own = [path.read_bytes() for path in folder.candidates.glob("*/run.json")]
        if folder.record.exists() and folder.record.read_bytes() not in own:
            raise InputError(f"{folder.root} already holds a run. Pick a new --root_dir.")
        candidates, fitted = search.run(alphas)
        chosen = choose(candidates, fitted)
        _adopt(chosen, folder, fitted)
        summary = _summary(candidates, chosen, folder, fitted)
        assert search.data is not None
        tuning_record.write(folder, config, alphas, search.data, candidates, chosen, summary)
    return summary


def _adopt(chosen: Candidate, folder: RunFolder, fitted: Estimator) -> None:
    """With its last checkpoint alone, since that is the one that was judged."""
    model, source = chosen.agent.model, chosen.folder
    for name in "record", "config", "metrics":
        files.write_bytes(getattr(folder, name), getattr(source, name).read_bytes())
    Checkpoints(folder.checkpoints).save(state_of(model))
    with files.atomically(folder.tensorboard) as draft:
        shutil.copytree(source.tensorboard, draft)
    estimates.write(folder, [chosen.estimate], chosen.agent)
    if is_fit_to_serve(chosen.estimate, fitted):
        model.progress.estimate = dataclasses.asdict(chosen.estimate)
        export_models(model, folder.export)
    for name, picture in display.pictures(fitted, model, deterministic=True).items():
        files.write_bytes(folder.root / name, picture)


def _summary(
    candidates: Sequence[Candidate], chosen: Candidate, folder: RunFolder, fitted: Estimator
) -> str:
    named = [(one.folder.root.name, one.estimate) for one in candidates]
    lines = [display.table("candidate", named, chosen.agent.model.spec)]
    if chosen.estimate.is_better:
        lines.append(f"Kept {chosen.folder.root.name}. {chosen.estimate.reason}")
    else:
        lines.append(
            f"No policy is shown to be better, so plain cloning is kept. {chosen.estimate.reason}"
        )
    if isinstance(fitted, ModelEstimator):
        lines.append(f"It is drawn beside the log in {folder.root / 'rollouts.png'}")
        if not fitted.doubt:
            lines.append(f"The plant's step responses are drawn in {folder.root / 'responses.png'}")
            lines.append(responses.table(fitted.responses, fitted.logs.columns))
    if is_fit_to_serve(chosen.estimate, fitted):
        lines.append(
            f"The run is {folder.root}. Act as it was judged: with agent.controller(), or with the "
            "exported policy's signature `control`."
        )
    else:
        lines.append(
            "The clone is not shown to hold the loop as well as the incumbent, so nothing is "
            "exported. Keep the incumbent."
        )
    return "\n".join(lines)
