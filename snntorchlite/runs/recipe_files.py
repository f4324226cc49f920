"""Reading and writing recipes as TOML."""

import re
import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..data.formats.text_encoding import encoding_of
from ..errors import InputError, suggestion

_LARGEST_FILE = 1 << 20
_DEEPEST_KEY = 8
# One that is never closed runs to the end, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})?|"(?:[^"\\\n]|\\.)*+"?|#[^\n]*|'
    r"'''(?:[^']|'(?!''))*+(?:'{3,5})?|'[^'\n]*'?",
    re.DOTALL,
)
_PACKAGE = Path(__file__).parent.parent
# The wheel holds the recipes inside the package; a checkout has them beside it.
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


def shipped_recipes() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def earlier_form(name: str | None) -> Path | None:
    """What a shipped recipe was in the first release, if it has changed."""
    path = _SHIPPED / "earlier" / f"{name}.toml"
    return path if name in shipped_recipes() and path.is_file() else None


def read_table(source: str | Path) -> dict[str, Any]:
    path = _SHIPPED / f"{source}.toml" if source in shipped_recipes() else Path(source)
    if not path.is_file():
        hint = suggestion(str(source), shipped_recipes())
        raise InputError(f"{source} is neither a recipe file nor a shipped recipe; {hint}")
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{source} is over 1 MB, so it is no recipe; give a TOML file")
    content = path.read_bytes()
    # Anything beyond ASCII can only be in a comment, so a legacy code page does no harm.
    text = content.decode(encoding_of(content), errors="replace")
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a")
    if not text.strip():
        raise InputError(f"{source} is empty; start from a shipped recipe, or a run's recipe.toml")
    try:
        return parse_toml(text)
    except ValueError as error:
        raise InputError(
            f'{source} is not valid TOML: {error}; write lines such as dt = 0.5 or data = "mnist"'
        ) from None


def parse_toml(text: str) -> dict[str, Any]:
    """Raises `ValueError`. tomllib's memory grows with the square of a dotted key's length."""
    keys = re.split(r"[\n=,\[\]{}]", _STRING_OR_COMMENT.sub("", text))
    if any(key.count(".") > _DEEPEST_KEY for key in keys):
        raise ValueError(f"a key has over {_DEEPEST_KEY} dots")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("its values are nested too deeply") from None


def apply_override(values: dict[str, Any], override: str, known: list[str]) -> None:
    """Set one "key=value". A key may go without its table where that is unambiguous."""
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals:
        raise InputError(f"--set takes key=value, as in --set epochs=5; got {override!r}")
    matches = [key] if key in known else [full for full in known if full.endswith(f".{key}")]
    if len(matches) != 1:
        raise InputError(f"unknown recipe key {key!r}; {_key_suggestion(key, matches or known)}")
    try:
        value = parse_toml(f"value = {text}")["value"]
    except ValueError:
        value = text  # the shell has eaten the quotes
    *tables, name = matches[0].split(".")
    for table in tables:
        values = values.setdefault(table, {})
        if not isinstance(values, dict):
            raise InputError(f"{table} must be a table; start it with a line [{table}]")
    values[name] = value


def validated(kind: type[Table], values: dict[str, Any], origin: str) -> Any:
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
    known = keys(kind)
    key = ".".join(str(part) for part in problem["loc"][:2])
    path = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        raise InputError(f"{origin}: unknown recipe key {path!r}; {_key_suggestion(path, known)}")
    if problem["type"] == "model_type":
        raise InputError(f"{origin}: {key} must be a table; start it with a line [{key}]")
    if problem["type"] == "missing":
        raise InputError(f"{origin}: {path} is missing; add it")
    key = key if key in known else path
    wanted = re.sub("^(Input|List|Value error,)", "", problem["msg"]).strip()
    raise InputError(f"{origin}: {key} {wanted}, but is {problem['input']!r:.60}")


def to_toml(recipe: Table) -> str:
    return tomli_w.dumps(recipe.model_dump(exclude_none=True))


def keys(kind: type[Table]) -> list[str]:
    """Every key of a kind of recipe, with its table: "epochs", "model.dt"."""
    found = []
    for name, field in kind.model_fields.items():
        table = field.annotation
        if isinstance(table, type) and issubclass(table, Table):
            found += [f"{name}.{key}" for key in table.model_fields]
        else:
            found.append(name)
    return found


def _key_suggestion(key: str, known: list[str]) -> str:
    by_last_part = {full.rpartition(".")[2]: full for full in known}
    by_last_part |= {table: table for full in known if (table := full.rpartition(".")[0])}
    close = get_close_matches(key.rpartition(".")[2].lower(), by_last_part, n=1)
    return f"did you mean {by_last_part[close[0]]!r}?" if close else suggestion(key, known)
