"""How many terms a formula expands to, bounded from above without expanding it.

`a*b*c*...` doubles with every factor, so a short text could otherwise take hours to parse.
"""

import math
import re

from smallarea.base import limits

_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\{[^{}]*\}""")
_TOKEN = re.compile(r"[\w.]+\(|\*\*|%in%|[\w.]+|\S")
_MOST = 1e12


def most_terms(text: str) -> float:
    """An upper bound on the number of terms. Text that is no formula gets some number; parsing refuses it."""
    tokens = _TOKEN.findall(_QUOTED.sub("x", text))[::-1]
    total = 0.0
    while tokens:
        total += _sum(tokens, 0)
    return total


def _sum(tokens: list[str], depth: int) -> float:
    """Consume tokens from the end of the list, up to and including the closing bracket."""
    limits.require_within(depth, 50, "nested brackets in a formula", "Simplify it.")
    total, product, operator = 0.0, 0.0, "+"
    while tokens and (token := tokens.pop()) != ")":
        if token in ("+", "-", "~", "|", "*", ":", "/", "%in%"):
            operator = token
            continue
        size = _operand(token, tokens, depth)
        if operator in ("+", "-", "~", "|"):
            total, product = total + product, size
        else:
            product = min(product * size + (product + size) * (operator != ":"), _MOST)
    return total + product


def _operand(token: str, tokens: list[str], depth: int) -> float:
    size = _sum(tokens, depth + 1) if token.endswith("(") else 1.0
    if token != "(":
        size = 1.0
    while len(tokens) > 1 and tokens[-1] in ("**", "^"):
        _, power = tokens.pop(), tokens.pop()
        order = int(power) if power.isdecimal() and len(power) < 4 else 1000
        # The parser walks through size**order products before it merges the equal ones.
        walked = math.exp(min(order * math.log(max(size, 1)), 27)) / 100
        size = min(max(sum(math.comb(int(size), k + 1) for k in range(min(order, 20))), walked), _MOST)
        if order > 100 and token == "(":
            return _MOST
    return size
