"""One definition of each stage's settings, for its function and for its table in TOML."""

import datetime as dt
import functools
import inspect
import os
import re
import textwrap
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    WrapValidator,
)

from noisecloud.core.credentials import without_secrets
from noisecloud.core.errors import InputError, suggest
from noisecloud.core.times import end_ns, start_ns, to_moment, to_seconds

Result = TypeVar("Result")
#: The value of a key with one of these words in it is never shown.
_SECRET = ("storage_options", "password", "token", "secret")
_RESULT_GROUP = r"(correlations|dispersion|tomography|layers)/[\w-]+"


class Settings(BaseModel):
    """Base of every stage's settings. A field that is None is derived from the data."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        defer_build=True,
    )

    @classmethod
    def read(
        cls,
        values: Mapping[str, Any],
        *,
        where: str,
        folder: Path | None = None,
        also: Sequence[str] = (),
    ) -> Self:
        """Validate `values`; `where` starts each message, and relative paths start at `folder`.

        also: further keys, which the caller has taken out, to suggest for a misspelt one.
        """
        try:
            return cls.model_validate(dict(values), context={"folder": folder})
        except ValidationError as error:
            problems: dict[object, str] = {}
            for found in error.errors():
                # A union fails once for each member: one line for each key is enough.
                problems.setdefault(found["loc"][:1], f"{where}: {_explain(cls, found, also)}")
            raise InputError("\n".join(problems.values())) from None


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in typing.get_args(annotation):
        yield from _models(inner)


def _explain(model: type[BaseModel], error: Mapping[str, Any], also: Sequence[str]) -> str:
    """Turn one of pydantic's errors into a sentence with the key, the cause and the fix."""
    keys = []
    for part in error["loc"]:
        if part in model.model_fields:
            keys.append(part)
            model = next(_models(model.model_fields[part].annotation), model)
    key = ".".join(keys)
    if error["type"] == "extra_forbidden":
        wrong = error["loc"][-1]
        known = [*model.model_fields, *(() if keys else also)]
        return f"unknown key {'.'.join([*keys, wrong])!r}. {suggest(wrong, known)}"
    if error["type"] == "missing" and isinstance(error["loc"][-1], str):
        about = model.model_fields.get(error["loc"][-1])
        return f"{key} is missing. {about.description or '' if about else ''}".strip()
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "must", 1)
    if not key:
        return f"{cause}."
    if any(word in key for word in _SECRET):
        return f"{key}: {cause}."
    shown = textwrap.shorten(without_secrets(repr(error["input"])), 80, placeholder=" ...")
    return f"{key} = {shown}: {cause}."


def takes(model: type[Settings]) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Offer the fields of `model` as keyword arguments, in place of a function's `settings`.

    The function's other parameters stay as they are. One that shares its name with a field is
    the data of that field, and may be given by position.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        own = inspect.signature(function)
        kept = [p for name, p in own.parameters.items() if name != "settings"]
        data = own.replace(parameters=kept)

        @functools.wraps(function)
        def wrapper(*args: Any, **keywords: Any) -> Result:
            mine = {name: keywords.pop(name) for name in data.parameters if name in keywords}
            given = data.bind(*args, **mine).arguments
            keywords |= {name: given[name] for name in given if name in model.model_fields}
            return function(**given, settings=model.read(keywords, where=function.__name__))

        fields = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=inspect.Parameter.empty
                if field.is_required()
                else field.get_default(call_default_factory=True),
            )
            for name, field in model.model_fields.items()
            if name not in data.parameters
        ]
        notes = [
            textwrap.fill(f"{name}: {field.description}", 96, subsequent_indent="    ")
            for name, field in model.model_fields.items()
        ]
        wrapper.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Settings:", *notes])
        vars(wrapper).update(__signature__=own.replace(parameters=kept + fields), settings=model)
        return wrapper

    return decorate


def not_a_switch(value: Any) -> Any:
    """Refuse true and false, which pydantic would take for 1 and 0."""
    if isinstance(value, bool | np.bool_):
        raise ValueError("must be a number")
    return value


def table_or_switch(value: Any) -> Any:
    """Take true for a nested table with its defaults, and false for none."""
    return ({} if value else None) if isinstance(value, bool) else value


def _above_zero(value: float) -> float:
    if value <= 0:
        raise ValueError("must be above 0")
    return value


def _from_zero_to_one(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError("must be from 0 to 1")
    return value


def exactly(count: int, form: str) -> BeforeValidator:
    """Require a sequence of `count` values; `form` shows the user what they are."""

    def check(value: Any) -> Any:
        if isinstance(value, str | Mapping) or not np.iterable(value) or len(value) != count:  # type: ignore[arg-type]
            raise ValueError(f"must be {form}")
        return tuple(value)

    return BeforeValidator(check)


def rising(values: tuple[float, ...]) -> tuple[float, ...]:
    """Require each pair of limits to have the lower one first."""
    if any(low >= high for low, high in zip(values[::2], values[1::2], strict=True)):
        raise ValueError("the lower limit must come first, and be below the upper one")
    return values


def _in_order(period: tuple[dt.date, dt.date]) -> tuple[dt.date, dt.date]:
    first, last = period
    if start_ns(first) > end_ns(last) - (not isinstance(last, dt.datetime)):
        raise ValueError("the first date must not be after the last")
    return period


def _one_or_more(value: Any) -> Any:
    return (value,) if isinstance(value, str) else value


def _locate(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str | os.PathLike):
        return value
    path = ((info.context or {}).get("folder") or Path()) / Path(value).expanduser()
    if not path.exists():
        raise ValueError(f"{path} does not exist; give the path of a file")
    return path


class GroupName(str):
    """A group of the store, such as "dispersion/main", whose result is a setting's value."""

    @property
    def kind(self) -> str:
        """The kind of table that makes it."""
        return self.partition("/")[0]


def or_result(*kinds: str) -> WrapValidator:
    """Also take a Dataset or, in a settings file, the name of a group of one of these `kinds`."""

    def check(value: Any, handler: Callable[[Any], Any], info: ValidationInfo) -> Any:
        if hasattr(value, "data_vars"):
            return value
        folder = (info.context or {}).get("folder")
        named = isinstance(value, str) and re.fullmatch(_RESULT_GROUP, value, re.ASCII)
        if not named or ((folder or Path()) / value).is_file():
            return handler(value)
        if (group := GroupName(value)).kind not in kinds:
            raise ValueError(f"can only name a group of {' or '.join(kinds)}")
        if folder is None:
            raise ValueError(f'in Python, give the result itself: open_dataset(store, "{value}")')
        return group

    return WrapValidator(check)


def _no_result(value: Any) -> None:
    if value is not None:
        raise ValueError('must be a result of measure_dispersion, or a group: "dispersion/main"')


def _address(value: Any, info: ValidationInfo) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise ValueError("must be a path or a URL")
    text = os.fspath(value)
    if "://" in text:
        return text
    folder = (info.context or {}).get("folder") or ""
    return os.path.abspath(os.path.join(folder, os.path.expanduser(text)))


Number = Annotated[float, BeforeValidator(not_a_switch)]
Positive = Annotated[Number, AfterValidator(_above_zero)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, AfterValidator(_from_zero_to_one)]
Count = Annotated[int, BeforeValidator(not_a_switch), Field(ge=1)]
#: Seconds above zero, from a number, a timedelta or a string such as "30min".
Duration = Annotated[float, BeforeValidator(to_seconds), AfterValidator(_above_zero)]
DurationOrZero = Annotated[float, BeforeValidator(to_seconds), Field(ge=0)]
#: A day (`date`) or an instant in UTC (`datetime`); see `times.start_ns` and `times.end_ns`.
Moment = Annotated[dt.date, PlainValidator(to_moment)]
Period = Annotated[
    tuple[Moment, Moment], exactly(2, "[first, last], two dates"), AfterValidator(_in_order)
]
Band = Annotated[
    tuple[Positive, Positive], exactly(2, "[lowest, highest] in Hz"), AfterValidator(rising)
]
Lags = Annotated[
    tuple[DurationOrZero, Duration], exactly(2, "[first, last] in s"), AfterValidator(rising)
]
Extent = Annotated[
    tuple[Number, Number, Number, Number],
    exactly(4, "[xmin, xmax, ymin, ymax] in metres"),
    AfterValidator(rising),
]
#: One or more names; a single string counts as a list of one.
Names = Annotated[tuple[str, ...], BeforeValidator(_one_or_more), Field(min_length=1)]
#: A table or array: the object itself in Python, or the `Path` of an existing file.
Data = Annotated[Any, PlainValidator(_locate)]
#: A table of layers, or a result of `invert_layers`.
LayeredModel = Annotated[Data, or_result("layers")]
#: A result of `measure_dispersion`.
DispersionCheck = Annotated[Any, PlainValidator(_no_result), or_result("dispersion")]
#: An absolute local path or an fsspec URL.
Address = Annotated[str, PlainValidator(_address)]
