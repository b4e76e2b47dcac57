"""Reading text in the encodings that editors save, and TOML tables that pydantic validates."""

import codecs
import re
import tomllib
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, Self

import pydantic
import tomlkit
from pydantic_core import ErrorDetails

from camsim.atomic import atomic
from camsim.errors import InputError, suggest

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, lenient: bool = False) -> str:
    """The file's text with plain newlines, whatever its byte-order mark and line ends.

    With `lenient`, for files where non-ASCII text does not matter, undecodable files are read as Latin-1.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        if not lenient:
            raise InputError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8") from None
        text = data.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def added(default: Any) -> Any:
    """A field with this default, for a key that earlier releases lack. At its default, it is not saved or printed.

    Files that do not use the key then still open in those releases, and their checkpoints still match their recipes.
    """
    return pydantic.Field(default, exclude_if=lambda value: value == default)


class Table(pydantic.BaseModel):
    """A TOML table that refuses unknown keys, and numbers that are not finite."""

    model_config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)
    # Keys that users often put in this table by mistake, with the advice for each.
    _elsewhere: ClassVar[dict[str, str]] = {}
    # The units of its keys, for errors about their values.
    _units: ClassVar[dict[str, str]] = {}

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        for key, field in type(self).model_fields.items():
            if field.exclude_if is None or not field.exclude_if(getattr(self, key)):
                yield key, getattr(self, key)

    @classmethod
    def check(cls, data: object, source: object) -> Self:
        """Validate `data`, naming `source` in the error."""
        try:
            return cls.model_validate(data)
        except pydantic.ValidationError as error:
            # A misspelt key gives both an unknown-key and a missing-key error. Report the first, which is the cause.
            first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
            raise InputError(f"{source}: {_explain(cls, first)}") from None

    @classmethod
    def load(cls, path: str | Path) -> Self:
        return cls.check(cls._parsed(Path(path)), path)

    @classmethod
    def _parsed(cls, path: Path) -> dict[str, Any]:
        text = read_text(path)
        if found := re.search(r'^[^#\n]*[=\[, \t]"([A-Za-z]:\\(?!\\)[^"\n]*)', text, re.MULTILINE):
            raise InputError(f"{path}: TOML reads the backslashes in {found[1]} as escapes; write / instead")
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            has_comma = re.search(r"^[^#\n{]*= *-?\d+,\d", text, re.MULTILINE)
            fix = "numbers without commas" if has_comma else 'key = value, with text in straight "quotes"'
            raise InputError(f"{path}: not valid TOML: {error}; write {fix}") from None

    def plain(self) -> dict[str, Any]:
        """The keys that were given, as plain Python values."""
        return self.model_dump(mode="json", exclude_unset=True, exclude_none=True)

    def changed(self, source: object, **values: Any) -> Self:
        """A validated copy with the values that are not None replaced, one table deep."""
        data = self.plain()
        for key, value in values.items():
            if isinstance(value, dict):
                data[key] = data.get(key, {}) | {name: item for name, item in value.items() if item is not None}
            elif value is not None:
                data[key] = value
        return self.check(data, source)

    def save(self, path: str | Path) -> None:
        with atomic(path) as temporary:
            temporary.write_text(tomlkit.dumps(_wrapped(self._stored(Path(path)))), encoding="utf-8")

    def _stored(self, path: Path) -> dict[str, Any]:
        """What `save` writes."""
        return self.plain()


def known_format(version: int, newest: int = 1) -> int:
    """Validator of a stored file's format version."""
    if not 1 <= version <= newest:
        raise ValueError(f"this camsim reads format {newest}, not {version}; upgrade camsim")
    return version


Format = typing.Annotated[int, pydantic.AfterValidator(known_format)]


def _wrapped(value: object) -> Any:
    """Format matrices with one row per line."""
    if isinstance(value, dict):
        return {key: _wrapped(item) for key, item in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], list):
        rows = tomlkit.array()
        rows.extend(value)
        return rows.multiline(True)
    return value


def _explain(model: type[Table], error: ErrorDetails) -> str:
    where = ".".join(str(part) for part in error["loc"])
    key = ""
    for name in (part for part in error["loc"] if isinstance(part, str)):  # a number is a place in a list
        key, kind = name, getattr(model.model_fields.get(name), "annotation", None)
        inner = next((t for t in (kind, *typing.get_args(kind)) if isinstance(t, type) and issubclass(t, Table)), None)
        if inner is None:
            break
        model = inner
    if error["type"] == "extra_forbidden":
        return f"unknown key {where!r}; {model._elsewhere.get(key) or suggest(key, model.model_fields)}"
    if error["type"] == "missing":
        return f"{where!r} is missing; add it"
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] != "value_error":
        message = message.replace("a valid tuple", "a list, such as [4, 4]")
        message = "input should be a table of keys (in Python, a dict)" if error["type"] == "model_type" else message
        message = f"{message[0].lower()}{message[1:]}, not {' '.join(repr(error['input']).split()):.40}"
    message += f"; give it in {model._units[key]}" if key in model._units else ""
    return f"{where}: {message}" if where else message
