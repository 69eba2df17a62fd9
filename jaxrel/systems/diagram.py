"""The grammar of a diagram, such as "board & 2 of (pump, pump, pump)".

system := series ("|" series)*
series := block ("&" block)*
block  := name | "(" system ")" | number "of" list | "standby" list
list   := "(" system ("," system)* ")"
"""

import difflib
import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple, NoReturn

from ..errors import LIMITS, InputError

TOKEN = re.compile(r"""\s*(?:(?P<name>\w[\w.\-]*)|"(?P<double>[^"]+)"|'(?P<single>[^']+)'|(?P<mark>\S))""")
STANDBY = 0  # in place of the number of members that a block needs


class Block(NamedTuple):
    needed: int
    members: tuple["Block | str", ...]


Node = Block | str


def mentions(node: Node) -> Iterator[str]:
    for each in [node] if isinstance(node, str) else node.members:
        yield from [each] if isinstance(each, str) else mentions(each)


def as_text(node: Node, inside: bool = False) -> str:
    if isinstance(node, str):
        return node if re.fullmatch(r"\w[\w.\-]*", node) else f"'{node}'" if '"' in node else f'"{node}"'
    if node.needed not in (1, len(node.members)):
        return f"{f'{node.needed} of ' if node.needed else 'standby'}({', '.join(map(as_text, node.members))})"
    joined = (" | " if node.needed == 1 else " & ").join(as_text(each, True) for each in node.members)
    return f"({joined})" if inside else joined


class _Parser:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text, self.names, self.at, self.depth = text, names, 0, 0
        self.tokens = [(m.lastgroup, m[m.lastindex or 0], m.start(m.lastindex or 0)) for m in TOKEN.finditer(text)]
        self.tokens += [("end", "", len(text.rstrip()))] * 2

    def fail(self, cause: str, token: int | None = None) -> NoReturn:
        place = self.tokens[self.at if token is None else token][2]
        first = max(place - 40, 0)
        excerpt = re.sub(r"\s", " ", self.text[first : place + 40])
        raise InputError(f"in the diagram, at position {place + 1}: {cause}\n  {excerpt}\n  {' ' * (place - first)}^")

    def takes(self, mark: str) -> bool:
        self.at += (found := self.tokens[self.at][:2] == ("mark", mark))
        return found

    def expect(self, mark: str, wanted: str) -> None:
        if not self.takes(mark):
            self.unexpected(wanted)

    def unexpected(self, wanted: str) -> NoReturn:
        kind, text, _ = self.tokens[self.at]
        self.fail(f"expected {wanted}, but {'it ends' if kind == 'end' else f'found {text!r}'}")

    def several(self, item: Callable[[], Node], mark: str) -> tuple[Node, ...]:
        found = [item()]
        while self.takes(mark):
            found.append(item())
        return tuple(found)

    def system(self) -> Node:
        if (depth := self.depth + 1) > LIMITS["levels in a diagram"]:
            self.fail(f"blocks may be nested {LIMITS['levels in a diagram']} deep")
        self.depth = depth
        found = self.several(self.series, "|")
        self.depth = depth - 1
        return Block(1, found) if len(found) > 1 else found[0]

    def series(self) -> Node:
        return Block(len(found), found) if len(found := self.several(self.block, "&")) > 1 else found[0]

    def listed(self) -> tuple[Node, ...]:
        self.expect("(", "a list in brackets")
        found = self.several(self.system, ",")
        self.expect(")", "a comma or a closing bracket")
        return found

    def block(self) -> Node:
        if self.takes("("):
            inner = self.system()
            self.expect(")", "&, | or a closing bracket")
            return inner
        first, (kind, text, _), following = self.at, self.tokens[self.at], self.tokens[self.at + 1][:2]
        if kind in ("mark", "end"):
            self.unexpected("a part or a bracket")
        self.at += 1
        if kind == "name" and text.isdecimal() and following == ("name", "of"):
            self.at += 1
            members = self.listed()
            if not 1 <= int(text[:12]) <= len(members):
                self.fail(f"{text} of {len(members)} members cannot be needed", first)
            return Block(int(text), members) if len(members) > 1 else members[0]
        if (kind, text, following) == ("name", "standby", ("mark", "(")):
            spares = (
                each.members if isinstance(each, Block) and each.needed == STANDBY else [each] for each in self.listed()
            )
            return Block(STANDBY, flat) if len(flat := tuple(one for each in spares for one in each)) > 1 else flat[0]
        if text not in self.names:
            near = difflib.get_close_matches(text, list(self.names), 1)
            known = f"did you mean {near[0]!r}?" if near else f"the parts are {', '.join(list(self.names)[:12])}"
            self.fail(f"there is no part {text!r}; {known}", first)
        return text


def parse(text: str, names: Collection[str]) -> Node:
    if not isinstance(text, str):
        raise InputError(f'the diagram must be text, such as "board & (pump | pump)", not {type(text).__name__}')
    found = (parser := _Parser(text, names)).system()
    if parser.tokens[parser.at][0] != "end":
        parser.unexpected("& or |")
    return found
