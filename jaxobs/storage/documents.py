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
        cause = f"It is cut short, or is not JSON ({error})."
        raise InputError(f"{cause} Copy or save it again.") from None


def laid_out(value: Any, indent: str = "") -> str:
    """JSON with a line for each argument, and for each row of a matrix."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = [f"{json.dumps(key)}: {laid_out(item, inner)}" for key, item in value.items()]
        opening, closing = "{}"
    elif isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        items = [laid_out(item, inner) for item in value]
        opening, closing = "[]"
    else:
        return json.dumps(value, allow_nan=False)
    return f"{opening}\n{inner}" + f",\n{inner}".join(items) + f"\n{indent}{closing}"
