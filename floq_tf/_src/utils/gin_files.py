"""Finds and parses gin files and bindings, as people write them."""

import ast
import contextlib
import difflib
import importlib
import logging
import re
import tokenize
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import gin

from floq_tf._src.utils import files, gin_syntax, migrate, typos, user_code
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.settings import CLASSES, Settings, binding_names, register

T = TypeVar("T")
log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parents[2]
# A wheel carries the files inside the package. A checkout has them beside it.
BUNDLED = _PACKAGE / "_gin" if (_PACKAGE / "_gin").is_dir() else _PACKAGE.parent / "gin"


def find(name: str, including: Path | None = None) -> Path:
    """Looks beside the including file, in the working directory, then among floq_tf's own."""
    path = files.expand(name)
    bundled = BUNDLED / name.replace("\\", "/").removeprefix("./").removeprefix("gin/")
    places = [including.parent / path] if including else []
    for place in [*places, path, bundled]:
        if place.is_file():
            return place.resolve()
    alike = BUNDLED.rglob("*.toml" if path.suffix == ".toml" else "*.gin")
    known = [f"gin/{file.relative_to(BUNDLED).as_posix()}" for file in alike]
    where = f" (included by {including})" if including else ""
    close = [x for x in known if x.endswith(f"/{name}")] or difflib.get_close_matches(name, known)
    advice = f" Did you mean {close[0]}?" if close else ""
    raise InputError(f"The file {name}{where} does not exist.{advice}")


@contextlib.contextmanager
def parsed(paths: Sequence[str], bindings: Sequence[str]) -> Iterator[None]:
    """Inside, gin holds gin/base.gin, then the files, then the bindings. Later ones win."""
    with isolated():
        for path in [BUNDLED / "base.gin", *map(find, paths)]:
            parse_file(path)
        for binding in bindings:
            parse_binding(binding)
        check_macros()
        yield


def build(cls: Callable[..., T]) -> T:
    """With the bindings that gin holds."""
    inherit_bindings()
    try:
        return gin.get_configurable(cls)()
    except InputError as error:
        raise InputError(error.message) from None
    except (TypeError, ValueError) as error:  # A %MACRO without a value, for one.
        raise InputError(f"The gin files are incomplete: {error}") from None


def take_defaults_from(scopes: Collection[str]) -> None:
    """What is bound within only these scopes now holds wherever nothing else binds that setting."""
    bindings = gin.config._CONFIG
    for scope, name in sorted(bindings, key=lambda key: -key[0].count("/")):  # The narrowest first.
        if set(scope.split("/")) <= set(scopes):
            bindings["", name] = bindings[scope, name] | bindings.get(("", name), {})


def warn_if_unused(bindings: Iterable[str], used: Iterable[str]) -> None:
    """`used` are the names of the settings that the agents at hand have."""
    pairs = (name.rpartition("/")[2].split(".") for name in used)
    used = {f"{base.__name__}.{field}" for owner, field in pairs for base in CLASSES[owner].__mro__}
    for name in dict.fromkeys(binding.partition("=")[0].strip() for binding in bindings):
        owner = name.rpartition("/")[2].rpartition(".")[0]
        if owner in CLASSES and name.rpartition("/")[2] not in used:
            log.warning("%s has no effect: no agent here has a %s.", name, owner)


def parse_file(path: Path, parents: tuple[Path, ...] = (), text: str | None = None) -> None:
    if path in parents:
        raise InputError(f"{path} includes itself.")
    if text is None and any(path.with_name(x).is_file() for x in ("run.json", "sweep.json")):
        with user_code.named_by(path.parent):
            return parse_file(path, parents, _to_train_with(path))
    text = _to_train_with(path) if text is None else text
    lines, done = text.split("\n"), 0

    def parse_up_to(end: int) -> None:
        parse_text("\n" * done + "\n".join(lines[done:end]), str(path))  # It keeps line numbers.

    # Includes are followed here, since gin would read them in the locale's encoding.
    for statement in gin_syntax.statements(text):
        if isinstance(statement, gin.config_parser.IncludeStatement):
            parse_up_to(statement.location.line_num - 1)
            parse_file(find(statement.filename, path), (*parents, path))
            done = statement.location.line_num
    parse_up_to(len(lines))


def _to_train_with(path: Path) -> str:
    """Its text, once the functions and the environment that it names are known to be allowed."""
    text = migrate.gin_file(path)
    for statement in gin_syntax.statements(text):
        # A macro, which has no argument's name, may stand for any of them.
        if getattr(statement, "arg_name", None) in ("reward", "network", "env_name", ""):
            name = statement.value if isinstance(statement.value, str) else ""
            if place := re.sub(r" \s*\{.*", "", name, flags=re.DOTALL).rpartition(":")[0]:
                user_code.check(place)
    return text


def parse_binding(binding: str) -> None:
    """`Name.argument=value`, where a shell may have eaten the quotes around a string."""
    name, equals, value = (part.strip() for part in binding.partition("="))
    if not equals or not value:
        raise InputError(f"--gin_param={binding} must look like Schedule.offline_steps=1000.")
    if not re.match(r"[@%]|[\[(]\s*@", value):  # References, also in a list, stay as they are.
        try:
            ast.literal_eval(value)
        except (ValueError, SyntaxError):
            value = repr(value)
        else:
            value = repr(ast.literal_eval(value))  # Gin wants brackets around 64,64.
    if "." not in name and (name, "gin.macro") not in gin.config._CONFIG:
        raise InputError(
            f"--gin_param={binding}: unknown name.{typos.suggestion(name, binding_names())}"
        )
    parse_text(f"{name} = {value}", f"--gin_param={binding}")


def parse_text(text: str, origin: str) -> None:
    for statement in gin_syntax.statements(text):
        if isinstance(statement, gin.config_parser.IncludeStatement):
            raise InputError(f"{origin}: an include needs a line of its own, in a file.")
        if (
            isinstance(statement, gin.config_parser.ImportStatement)
            and "__gin__" not in statement.module
        ):
            _import(statement.module, origin)
    try:
        gin.parse_config(text)
    except (ValueError, SyntaxError, ImportError, OSError, tokenize.TokenError) as error:
        problem, _, location = str(error).partition("\n")
        match = re.search(r"line (\d+)", f"{location} {problem}")
        line = int(match[1]) if match else 0
        statement = "".join(text.splitlines()[line - 1 : line]).strip()
        name = statement.partition("=")[0].strip()
        known = binding_names()
        if re.fullmatch(r"\w+\.\w+", name) and name not in known:
            problem = f"there is no setting {name}.{typos.suggestion(name, known)}"
        if unknown := re.search(r"No configurable matching reference '@(\w+)", problem):
            problem = (
                f"there is no class {unknown[1]}.{typos.suggestion(unknown[1], CLASSES)} If it is "
                "your own, a gin file must import its module, or your program must define it first."
            )
        where = f"{origin}, line {line} ({statement})" if line and "\n" in text else origin
        raise InputError(f"{where}: {problem}") from None


def check_literal(name: str, text: str) -> None:
    try:
        ast.literal_eval(text)
    except (ValueError, SyntaxError):
        raise InputError(f"{name} = {text} cannot be saved: gin takes only literals.") from None


def check_macros() -> None:
    """Gin takes `offline_steps = 10` for a macro. Real ones are used, or written in capitals."""
    bindings = gin.config._CONFIG
    used = {"/".join(reference.scopes) for reference in gin.config.iterate_references(bindings)}
    for name, kind in bindings:
        if kind == "gin.macro" and name not in used and not name.isupper():
            raise InputError(f"{name} is not a setting.{typos.suggestion(name, binding_names())}")


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Empty bindings inside. Afterwards, those of the calling program are as they were."""
    stores = gin.config._CONFIG, gin.config._OPERATIVE_CONFIG, gin.config._IMPORTS
    saved = [store.copy() for store in stores]
    try:
        for store in stores:
            store.clear()
        with gin.unlock_config():
            yield
    finally:
        for store, content in zip(stores, saved, strict=True):
            store.clear()
            store.update(content)


def inherit_bindings() -> None:
    """What the files say of a class holds for its subclasses, where those say nothing else."""
    bindings = gin.config._CONFIG
    for cls in CLASSES.values():
        own = bindings.setdefault(("", f"floq_tf.{cls.__name__}"), {})
        redefined: set[str] = set()
        for base in cls.__mro__:
            inherited = bindings.get(("", f"floq_tf.{base.__name__}"), {})
            own |= {k: v for k, v in inherited.items() if k not in {*own, *redefined}}
            redefined |= set(vars(base).get("__annotations__", ()))


def _import(name: str, origin: str) -> None:
    user_code.check(name)
    try:
        module = importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{origin} needs the module {name}, which cannot be imported ({error}). Install it, "
            "or add its folder to PYTHONPATH."
        ) from None
    for value in vars(module).values():  # Another module may have taken a class's name since.
        if isinstance(value, type) and issubclass(value, Settings) and value.__module__ == name:
            register(value)
