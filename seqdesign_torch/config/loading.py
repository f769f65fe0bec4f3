"""Reading a config file into one study, or into the variants of a replicated one."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import UserError
from ..tables.files import decode, encoding_of, read_bytes
from .schema import GOAL_KEYS, MODEL_KEYS, SIMULATOR_KEYS, Config, Machines, Replicated, Seeds
from .section import validate

MAX_CONFIG_BYTES = 2**20


@dataclass(frozen=True)
class Variant:
    name: str
    config: Config
    seeds: list[int]


@dataclass(frozen=True)
class Replications:
    variants: list[Variant]
    machines: Machines


def default_out(path: Path) -> Path:
    return path.with_name(f"{path.stem}.study")


def load(path: Path) -> Config | Replications:
    data = _read_toml(path)
    if "replications" not in data:
        return validate(Config, data, path)
    shared = {key: data.pop(key) for key in Replicated.model_fields if key in data}
    top = validate(Replicated, shared, path)
    section = top.replications
    overrides: dict[str, Any] = {name: {"goal": {"criterion": name}} for name in section.criteria}
    variants = []
    # The rest of the file need not be a whole study, so only the merged variants are checked.
    for name, changes in ({**overrides, **section.variants} or {"default": {}}).items():
        where = f"{path}, variant {name!r}"
        for key in Replicated.model_fields.keys() & changes.keys():
            raise UserError(f"{where}: {key}: is shared by all variants; set it at the top.")
        own = validate(Seeds, {"seeds": changes.pop("seeds")} if "seeds" in changes else {}, where)
        config = validate(Config, _merge(data, changes), where)
        seeds = own.seeds or section.seeds or 1
        first = config.seed or 0
        seeds = list(range(first, first + seeds)) if isinstance(seeds, int) else seeds
        variants.append(Variant(name, config, seeds))
    return Replications(variants, top)


def _read_toml(path: Path) -> dict[str, Any]:
    data = read_bytes(path, MAX_CONFIG_BYTES)
    text = decode(data)
    try:
        table = tomllib.loads(text)
        # An unknown code page does no harm in comments, where two guesses read alike.
        if encoding_of(data) is None and repr(table) != repr(tomllib.loads(decode(data, "cp437"))):
            raise UserError(
                f"{path} has accented letters in an unknown encoding; save it as UTF-8."
            )
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}.{_syntax_hint(text, error)}") from None
    return table


def _syntax_hint(text: str, error: Exception) -> str:
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    hints = {
        "[“”‘’]": "Use straight quotes.",
        "[\u00a0\u200b\u202f]": "Retype the line: it has a special space.",
        r'"[^"]*\\': "Put text that has backslashes in 'single quotes'.",
        r"=\s*-?\d+,\d": "Write numbers with a decimal point and no commas.",
        r"=\s*[A-Za-z]": 'Put text in "quotes", and write true and false in lower case.',
    }
    hint = next((f"\n{hint}" for sign, hint in hints.items() if re.search(sign, line)), "")
    return f"\n    {line:.200}{hint}" if line else ""


def _merge(base: Any, changes: Any, path: tuple[str, ...] = ()) -> Any:
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    merged = _inherited(base, changes, path)
    for key, value in changes.items():
        merged[key] = _merge(merged.get(key), value, (*path, key))
    return merged


def _inherited(base: dict[str, Any], changes: dict[str, Any], path: tuple[str, ...]) -> Any:
    """TOML cannot unset a key, so a change of kind drops the keys that only other kinds take."""
    tables: dict[tuple[str, ...], Any] = {("goal",): GOAL_KEYS, ("model",): MODEL_KEYS}
    if path in tables:
        keys, kind = tables[path], str(changes.get("kind"))
    elif path == ("simulator",):
        keys, kind = SIMULATOR_KEYS, next((key for key in SIMULATOR_KEYS if key in changes), "")
    else:
        forms = changes.keys() & {"distribution", "values", "points", "table"}
        plain = [key for key in forms if not isinstance(changes[key], dict)]
        was_fixed, is_fixed = (not isinstance(x.get("value", {}), dict) for x in (base, changes))
        if was_fixed != is_fixed and changes.keys() - {"unit"}:
            return {key: base[key] for key in base.keys() & {"unit"}}
        return {} if any(changes[key] != base.get(key) for key in plain) else dict(base)
    if kind not in keys:
        return dict(base)
    foreign = {key for other in keys.values() for key in other} - set(keys[kind])
    return {key: value for key, value in base.items() if key not in foreign}
