"""Reading recipes from TOML files, applying `--set` to them, validating them, and writing them."""

import re
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..data.formats.text_encoding import detect_encoding
from ..errors import InputError, suggest_choice

_MAX_FILE_BYTES = 2**20
_MAX_DOTS_IN_KEY = 8
# A string that is never closed matches up to the end, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})?'  # a multi-line string
    r'|"(?:[^"\\\n]|\\.)*+"?'  # a string
    r"|#[^\n]*"  # a comment
    r"|'''(?:[^']|'(?!''))*+(?:'{3,5})?"  # a multi-line literal string
    r"|'[^'\n]*'?",  # a literal string
    re.DOTALL,
)
_PACKAGE = Path(__file__).parent.parent
# The wheel has the shipped recipes inside the package, and a checkout has them beside it.
_CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


class RecipeTable(BaseModel):
    """The base class of every recipe, and of every [table] inside one."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


_Recipe = TypeVar("_Recipe", bound=RecipeTable)


def shipped_recipes() -> list[str]:
    """Return the names of the recipes that come with the package."""
    return sorted(path.stem for path in _CONFIGS.glob("*.toml"))


def find_earlier_recipe(name: str | None) -> Path | None:
    """Return the file with a shipped recipe as an earlier release had it, if it has changed."""
    path = _CONFIGS / "earlier" / f"{name}.toml"
    return path if name in shipped_recipes() and path.is_file() else None


def read_recipe_values(source: str | Path) -> dict[str, Any]:
    """Read a recipe's values, without validating them. `source` is a shipped name or a path."""
    path = _CONFIGS / f"{source}.toml" if source in shipped_recipes() else Path(source)
    if not path.is_file():
        hint = suggest_choice(str(source), shipped_recipes())
        raise InputError(f"{source} is neither a recipe file nor a shipped recipe; {hint}")
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise InputError(f"{source} is over 1 MB, too large for a recipe; give a TOML file")
    text = _decode(path.read_bytes())
    if not text.strip():
        raise InputError(f"{source} is empty; start from a shipped recipe, or a run's recipe.toml")
    try:
        return parse_toml(text)
    except ValueError as error:
        raise InputError(
            f'{source} is not valid TOML: {error}; write lines such as dt = 0.5 or data = "mnist"'
        ) from None


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML that may be malformed in any way, and raise `ValueError` if it is."""
    # tomllib's memory grows with the square of a dotted key's length, so that is checked first.
    tokens = re.split(r"[\n=,\[\]{}]", _STRING_OR_COMMENT.sub("", text))
    if any(token.count(".") > _MAX_DOTS_IN_KEY for token in tokens):
        raise ValueError(f"a key has over {_MAX_DOTS_IN_KEY} dots")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("its values are nested too deeply") from None


def to_toml(recipe: RecipeTable) -> str:
    values = recipe.model_dump(exclude_none=True)
    return tomli_w.dumps({key: value for key, value in values.items() if value != {}})


def list_recipe_keys(recipe_type: type[RecipeTable]) -> list[str]:
    """List every key that a type of recipe has, with its table: "epochs", "model.dt", ..."""
    names = []
    for name, field in recipe_type.model_fields.items():
        field_type = field.annotation
        if isinstance(field_type, type) and issubclass(field_type, RecipeTable):
            names += [f"{name}.{key}" for key in field_type.model_fields]
        else:
            names.append(name)
    return names


def apply_override(values: dict[str, Any], override: str, known_keys: list[str]) -> None:
    """Apply one "key=value" in place. The key may omit its table where that is unambiguous."""
    if "=" not in override:
        raise InputError(f"--set takes key=value, as in --set epochs=5; got {override!r}")
    key, text = override.split("=", maxsplit=1)
    *table_names, name = _complete_key(key.strip(), known_keys).split(".")
    try:
        value = parse_toml(f"value = {text.strip()}")["value"]
    except ValueError:
        value = text.strip()  # it is a string whose quotes the shell has removed

    table = values
    for table_name in table_names:
        table = table.setdefault(table_name, {})
        if not isinstance(table, dict):
            raise InputError(_must_be_a_table(table_name))
    table[name] = value


def fill_in(values: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Return a recipe's values, with `defaults` for the keys that they lack, in tables too."""
    filled = defaults | values
    for key, default in defaults.items():
        if isinstance(default, dict):
            filled[key] = default | values.get(key, {})
    return filled


def validate_recipe(recipe_type: type[_Recipe], values: dict[str, Any], origin: str) -> _Recipe:
    """Build a recipe, or raise an `InputError` that names `origin` and the first mistake."""
    try:
        return recipe_type.model_validate(values)
    except ValidationError as error:
        explanation = _explain_mistake(error.errors()[0], list_recipe_keys(recipe_type))
        raise InputError(f"{origin}: {explanation}") from None


def _decode(content: bytes) -> str:
    """Decode a file as any editor may have saved it."""
    # Anything beyond ASCII can only be in a comment, so a legacy code page does no harm.
    text = content.decode(detect_encoding(content), errors="replace")
    text = re.sub(r"\r\n?", "\n", text)
    text = text.replace("\xa0", " ")  # a no-break space
    return text.rstrip("\x1a")  # the end-of-file mark of DOS


def _complete_key(key: str, known_keys: list[str]) -> str:
    """Add the table to a key that has none, so that "dt" becomes "model.dt"."""
    if key in known_keys:
        return key
    matches = [known for known in known_keys if known.endswith(f".{key}")]
    if len(matches) != 1:
        raise InputError(_unknown_key(key, matches or known_keys))
    return matches[0]


def _explain_mistake(mistake: Mapping[str, Any], known_keys: list[str]) -> str:
    """Reword one of pydantic's errors in terms of the recipe's keys."""
    location = [str(part) for part in mistake["loc"]]
    full_path = ".".join(location)  # it may go on into a list, as in "model.filters.0.1"
    key = ".".join(location[:2])
    if mistake["type"] == "extra_forbidden":
        return _unknown_key(full_path, known_keys)
    if mistake["type"] == "model_type":
        return _must_be_a_table(key)
    if mistake["type"] == "missing":
        return f"{full_path} is missing; add it"
    subject = key if key in known_keys else full_path
    # The key replaces the subject of a message such as "Input should be greater than 0".
    requirement = re.sub("^(Input|List|Value error,)", "", mistake["msg"]).strip()
    return f"{subject} {requirement}, but is {mistake['input']!r:.60}"


def _must_be_a_table(key: str) -> str:
    return f"{key} must be a table; start it with a line [{key}]"


def _unknown_key(key: str, known_keys: list[str]) -> str:
    """Return a message that suggests a similar key or table, whichever table the key was put in."""
    full_names = {known.rpartition(".")[2]: known for known in known_keys}
    for known in known_keys:
        table, _, _ = known.rpartition(".")
        if table:
            full_names[table] = table
    close = get_close_matches(key.rpartition(".")[2].lower(), full_names, n=1)
    hint = f"did you mean {full_names[close[0]]!r}?" if close else suggest_choice(key, known_keys)
    return f"unknown recipe key {key!r}; {hint}"
