"""What all commands share: flags, a quiet console, and messages instead of tracebacks."""

import gc
import hashlib
import logging
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from absl import flags
from tqdm import tqdm

from floq_tf._src.utils import rendering, user_code
from floq_tf._src.utils.errors import InputError, RunError

XLA_FLAGS = (
    # The older code generator compiles sooner, and its code is no slower.
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true",
    # Compiled in parts, a kernel may round differently when the program around it changes.
    "--xla_cpu_parallel_codegen_split_count=1",
)


def run(
    main: Callable[[], int | None], doc: str | None, options: flags.FlagValues, argv: Sequence[str]
) -> int:
    """The exit status: 2 for bad input, 1 for a failed run, 128 + n after signal n."""
    if {"--help", "-h", "-help", "--helpfull"} & set(argv):
        print(f"{doc}\nFlags:\n{_describe(options)}")
        return 0
    _log_to_console()
    try:
        options.unparse_flags()
        if extra := options(["floq_tf", *argv])[1:]:
            raise InputError(f"Unexpected argument {extra[0]!r}. Flags look like --name=value.")
        with user_code.trusting("trust_code" in options and options.trust_code):
            return main() or 0
    except flags.Error as error:
        print(f"Error: {error}\nSee --help.", file=sys.stderr)
        return 2
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError as error:
        print(
            f"Error: out of memory ({error}). Use less data, or raise the limit.", file=sys.stderr
        )
        return 2
    except KeyboardInterrupt as stop:
        return 128 + getattr(stop, "signal_number", signal.SIGINT)


def define_gin_flags(options: flags.FlagValues) -> tuple[flags.FlagHolder, flags.FlagHolder]:
    _define_trust(options)
    files = "A gin file, yours or floq_tf's (gin/scene.gin). Later files override earlier ones"
    params = "A binding that overrides the files, such as Schedule.offline_steps=1000"
    return (
        flags.DEFINE_multi_string("gin_file", [], files, flag_values=options),
        flags.DEFINE_multi_string("gin_param", [], params, flag_values=options),
    )


def define_checkpoint_flags(
    options: flags.FlagValues,
) -> tuple[flags.FlagHolder, Callable[[], dict]]:
    """--step, and a function that gives the BestOfN settings that flags override."""
    _define_trust(options)
    step = flags.DEFINE_string(
        "step", "latest", "A checkpoint's step, 'latest' or 'best'.", options
    )
    proposal = "What draws best-of-N candidates: one_step, or flow. By default, as in the run."
    ranking = "The critic that ranks them. By default, the run's BestOfN.ranking."
    risk = "Ranks them by the mean of this share of the worst returns. By default, as in the run."
    choices: tuple[flags.FlagHolder, ...] = (
        flags.DEFINE_string("proposal", None, proposal, options),
        flags.DEFINE_enum("ranking", None, ["full", "distilled"], ranking, options),
        flags.DEFINE_float("risk", None, risk, flag_values=options),
    )
    return step, lambda: {x.name: x.value for x in choices if x.value is not None}


def check_risk(overrides: dict, most_candidates: int) -> None:
    """Refuses a --risk among those flags where it would change nothing."""
    if "risk" in overrides and most_candidates == 1:
        raise InputError("--risk ranks candidates, so it needs --num_candidates above 1.")


def default_root(
    gin_files: Sequence[str], params: Sequence[str], seed: int, more: Sequence[str] = ()
) -> Path:
    """The same for the same command, also when its schedule is extended."""
    # gin/scene.gin and gin/finetune/scene.gin are different runs.
    words = [
        f"{p.stem}-{p.parent.name}" if p.parent.name in ("best", "finetune", "visual") else p.stem
        for p in map(Path, gin_files)
    ]
    free = "Schedule.", "TrainingLoop."
    if bindings := [*sorted(x.replace(" ", "") for x in params if not x.startswith(free)), *more]:
        words.append(hashlib.sha256("\n".join(bindings).encode()).hexdigest()[:6])
    return Path("runs", "-".join(words or ["run"]), f"seed{seed}")


def start_tensorflow() -> None:
    """Imports TensorFlow without its start-up noise. TF_CPP_MIN_LOG_LEVEL=0 brings that back."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    rendering.switch_off()
    os.environ.setdefault("XLA_FLAGS", " ".join(XLA_FLAGS))
    gc.set_threshold(100_000)  # Importing and tracing make millions of objects, and free few.
    if os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") != "3" or "tensorflow" in sys.modules:
        return
    with tempfile.TemporaryFile() as noise:  # Some of it is written before the level is read.
        console = os.dup(2)
        os.dup2(noise.fileno(), 2)
        try:
            import tensorflow as tf

            tf.get_logger().setLevel(logging.ERROR)
            tf.config.list_physical_devices()
        finally:
            os.dup2(console, 2)
            os.close(console)


def _define_trust(options: flags.FlagValues) -> None:
    flags.DEFINE_bool(
        "trust_code", False, "Runs the code that a run, an export or a dataset names.", options
    )


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + record.getMessage(), file=sys.stderr)  # Above any progress bar.


def _log_to_console() -> None:
    logger = logging.getLogger("floq_tf")
    logger.handlers, logger.propagate = [_Console()], False
    logger.setLevel(logging.INFO)
    logging.getLogger("absl").setLevel(logging.ERROR)


def _describe(options: flags.FlagValues) -> str:
    lines = []
    for name in options:
        flag = options[name]
        default = f" (default: {flag.default_as_str})" if flag.default not in (None, []) else ""
        text = " ".join(flag.help.split()).replace(
            "; repeat this option to specify a list of values", ". Repeatable."
        )
        lines.append(flags.text_wrap(f"--{name}: {text}{default}", 100, "      ", "  "))
    return "\n".join(lines)
