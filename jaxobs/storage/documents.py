"""Reading and writing JSON."""

import json
from pathlib import Path
from typing import Any

from ..errors import InputError

_MAX_BYTES = 1024**3


def read_json(path: Path) -> Any:
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"It is over the limit of {_MAX_BYTES:,} bytes.")
    try:
        return json.loads(path.read_bytes())
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(
            f"It is cut short, or is not JSON ({error}). Copy or save it again."
        ) from None


def laid_out(value: Any, indent: str = "") -> str:
    """JSON with a line for each argument, and for each row of a matrix."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items, brackets = (
            [f"{json.dumps(k)}: {laid_out(v, inner)}" for k, v in value.items()],
            "{}",
        )
    elif isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        items, brackets = [laid_out(item, inner) for item in value], "[]"
    else:
        return json.dumps(value, allow_nan=False)
    return f"{brackets[0]}\n{inner}" + f",\n{inner}".join(items) + f"\n{indent}{brackets[1]}"
