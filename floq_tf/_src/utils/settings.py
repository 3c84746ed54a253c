"""Plain descriptions, whose fields are at once Python arguments and gin bindings."""

import dataclasses
import typing
from typing import Annotated, Any, ClassVar, NamedTuple

import gin
import pydantic
from pydantic import Field
from typing_extensions import Self, dataclass_transform

from floq_tf._src.utils import docstrings, typos
from floq_tf._src.utils.errors import InputError

MAX_STEPS = 1024  # Euler steps and candidates: limits on the work that one request can ask for.
MAX_CANDIDATES = 1024

Count = Annotated[int, Field(gt=0, lt=2**31)]
StepCount = Annotated[int, Field(gt=0, le=MAX_STEPS)]
CountOrZero = Annotated[int, Field(ge=0, lt=2**31)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
Rate = Annotated[Finite, Field(gt=0, le=1)]
Fraction = Annotated[Finite, Field(ge=0, lt=1)]
Share = Annotated[Finite, Field(ge=0, le=1)]
Widths = Annotated[tuple[Count, ...], Field(min_length=1)]

CLASSES: dict[str, type["Settings"]] = {}
"""By the name that gin knows them under."""


class Entry(NamedTuple):
    value: Any
    marks: tuple  # What its annotation adds to the type.
    text: str  # As gin writes it.


Entries = dict[str, Entry]


@dataclass_transform(kw_only_default=True, eq_default=False)
class Settings:
    """A subclass is a dataclass that checks its fields, and that gin knows by its name.

    Calling it from Python ignores gin's bindings.
    """

    _fields: ClassVar[dict[str, tuple[pydantic.TypeAdapter, tuple]]]

    def __init_subclass__(cls, abstract: bool = False) -> None:
        if type(cls).__module__.startswith("gin."):
            return  # The wrapper that gin derives from a class as it registers it.
        for name, field in getattr(cls, "__dataclass_fields__", {}).items():
            if name in vars(cls):  # A new default without an annotation would be ignored.
                cls.__annotations__.setdefault(name, field.type)
        cls.__doc__ = docstrings.with_inherited_args(cls)
        dataclasses.dataclass(kw_only=True, eq=False)(cls)
        cls._fields = _read_fields(cls)
        if not abstract:
            register(cls)

    def __post_init__(self) -> None:
        """Where a subclass checks its fields against each other."""

    def __setattr__(self, name: str, value: Any) -> None:
        if field := self._fields.get(name):
            try:
                value = field[0].validate_python(value)
            except pydantic.ValidationError as error:
                reason = error.errors()[0]["msg"].replace("Input", "it", 1)
                reason = reason.removeprefix("Value error, ").rstrip(".")
                raise InputError(f"{type(self).__name__}.{name} = {value!r}: {reason}.") from None
        elif not (name.startswith("_") or hasattr(getattr(type(self), name, None), "__get__")):
            advice = typos.suggestion(name, list(self.entries()))
            if hasattr(type(self), name):  # Copies and run folders would lose its new value.
                advice = f" To make it one, annotate it, as in `{name}: float = 1.0`."
            raise InputError(f"{type(self).__name__} has no setting {name}.{advice}")
        super().__setattr__(name, value)

    def copy(self, **changes: Any) -> Self:
        """With copies of its parts, so that later changes to this one do not reach it."""
        values = {name: getattr(self, name) for name in self._fields}
        parts = {name: x.copy() for name, x in values.items() if isinstance(x, Settings)}
        return type(self)(**values | parts | changes)

    def entries(self) -> Entries:
        """Every setting of this object and then of its parts, by its name in gin."""
        return _entries(self, type(self).__name__, {type(self).__name__})


def register(cls: type[Settings]) -> None:
    """Of two classes with one name gin gets the later, unless the first is ours."""
    if (other := CLASSES.get(cls.__name__, cls)) is not cls and "floq_tf._src" in other.__module__:
        raise InputError(f"floq_tf has a {cls.__name__} already. Give yours another name.")
    CLASSES[cls.__name__] = cls
    with gin.unlock_config(), gin.config.interactive_mode():
        gin.register(cls, module="floq_tf")


def binding_names() -> list[str]:
    return [f"{name}.{field}" for name, cls in CLASSES.items() for field in cls._fields]


def _entries(settings: Settings, owner: str, taken: set[str]) -> Entries:
    """Gin binds by class, so a second part of one class gets a scope: `second/FlowCritic`."""
    own: Entries = {}
    of_parts: Entries = {}
    for name, (_, marks) in settings._fields.items():
        value = getattr(settings, name)
        text = repr(value)
        if isinstance(value, Settings):
            scope = owner.rpartition("/")[0]
            part = f"{scope}/{name}/" * bool(scope) + type(value).__name__
            while part in taken:
                part = f"{name}/{part}"
            taken.add(part)
            text, of_parts = f"@{part}()", of_parts | _entries(value, part, taken)
        own[f"{owner}.{name}"] = Entry(value, marks, text)
    return own | of_parts


def _read_fields(cls: Any) -> dict[str, tuple[pydantic.TypeAdapter, tuple]]:
    """Each field's checker and marks."""
    hints, fields = typing.get_type_hints(cls, include_extras=True), {}
    for field in dataclasses.fields(cls):
        hint = hints[field.name]
        options = typing.get_args(hint) or (hint,)
        if any(isinstance(option, type) and issubclass(option, Settings) for option in options):
            # A part has checked its own fields already.
            part = pydantic.InstanceOf[options[0]]  # type: ignore[valid-type]
            hint = typing.Optional[part] if type(None) in options else part  # noqa: UP045
        fields[field.name] = pydantic.TypeAdapter(hint), getattr(hint, "__metadata__", ())
    return fields


def to_plain(value: Any) -> Any:
    """Settings as JSON can hold them. Any other value stays as it is."""
    if not isinstance(value, Settings):
        return value
    fields = {name: to_plain(getattr(value, name)) for name in value._fields}
    return {"settings_class": type(value).__name__, **fields}


def from_plain(value: Any) -> Any:
    """Undoes `to_plain`."""
    if not (isinstance(value, dict) and "settings_class" in value):
        return value
    fields = {name: from_plain(x) for name, x in value.items()}
    if (name := fields.pop("settings_class")) not in CLASSES:
        raise InputError(f"This model has a {name}. Import its module first.")
    return CLASSES[name](**fields)
