"""Users' text, made safe to stand in C."""

import re
from collections.abc import Iterable

_RESERVED = """
alignas alignof and and_eq asm auto bitand bitor bool break case catch char class compl complex
concept const const_cast consteval constexpr constinit continue decltype default delete do double
dynamic_cast else enum errno explicit export extern false float for friend goto if imaginary inline
int linux long math_errhandling mutable namespace new noexcept not not_eq nullptr operator or or_eq
private protected public register reinterpret_cast requires restrict return short signed sizeof
static static_assert static_cast stderr stdin stdout struct switch template this thread_local throw
true try typedef typeid typename typeof union unix unsigned using virtual void volatile while xor
xor_eq co_await co_return co_yield
"""


def identifiers(texts: Iterable[str]) -> list[str]:
    """One for each, all different. They are in lower case, where no macro is."""
    taken: list[str] = []
    for text in texts:
        name = "_".join(re.findall(r"[a-z0-9]+", text.lower())) or "value"
        if name in _RESERVED.split() or name[0].isdigit() or name.endswith("_t"):
            name = f"of_{name}_value"
        tries = (name + f"_{k}" * (k > 1) for k in range(1, len(taken) + 2))
        taken.append(next(each for each in tries if each not in taken))
    return taken


def comment(text: str) -> str:
    """It can neither close a comment nor open one, form a trigraph, or join two lines."""
    plain = re.sub(r"[^ -\[\]-~\n]", "_", text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)
