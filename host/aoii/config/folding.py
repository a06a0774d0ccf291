"""Writes the firmware's constants into its bytecode, which makes it much quicker to load.

MicroPython does that for a private name that is set with `const`, but never across modules, and
CPython has no `const`. So the source has plain constants, and they are marked just before it is
compiled. A module that gave nothing but constants is then not imported at all. Lines keep their
numbers, so a board's traceback fits the source.
"""

import ast
import re
from collections.abc import Mapping
from functools import cache

_CONSTANT = re.compile(r"_?[A-Z][A-Z0-9_]*")
_ARITHMETIC = (ast.Constant, ast.Name, ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop, ast.Load)


def folded(sources: Mapping[str, bytes]) -> dict[str, bytes]:
    """Each module's source, by its path, with its own and its imported constants marked."""
    return _fold_all(tuple(sources.items()))


@cache
def _fold_all(sources: tuple[tuple[str, bytes], ...]) -> dict[str, bytes]:
    texts = {path: source.decode() for path, source in sources}
    constants: dict[str, dict[str, int | str]] = {}
    results: dict[str, bytes] = {}

    def fold(path: str) -> dict[str, int | str]:
        if path in texts and path not in constants:
            own = constants[path] = {}
            lines, private = texts[path].split("\n"), dict[str, str]()
            for node in ast.parse(texts[path], path).body:
                if isinstance(node, ast.ImportFrom) and node.module:
                    theirs = fold(node.module.replace(".", "/") + ".py")
                    taken = {a.name for a in node.names if a.name in theirs and not a.asname}
                    marked = {name: theirs[name] for name in sorted(taken)}
                    node.names = [each for each in node.names if each.name not in taken]
                    is_sibling = path.count("/") == 1 and node.module.startswith(
                        path.split("/")[0] + "."
                    )
                    if is_sibling:  # a relative import has a shorter name
                        node.module, node.level = node.module.partition(".")[2], 1
                    rest = [ast.unparse(node)] if node.names else []
                else:
                    marked, rest = _constant_in(node, own), []
                own |= marked
                if isinstance(node, ast.Assign):  # a public one stays, for users' code to import
                    marked = {
                        k: v for k, v in marked.items() if k[0] == "_" or k == "TYPE_CHECKING"
                    }
                if (marked or rest) and node.end_lineno:
                    rest += [f"{name} = const({value!r})" for name, value in marked.items()]
                    blank = [""] * (node.end_lineno - node.lineno)
                    lines[node.lineno - 1 : node.end_lineno] = ["; ".join(rest), *blank]
                    private |= {name: f"_{name}_" for name in marked if name[0] != "_"}
            results[path] = _renamed("\n".join(lines), private).encode()
        return constants.get(path, {})

    for path in texts:
        fold(path)
    return {path: results[path] for path in texts}


def _constant_in(node: ast.stmt, known: dict[str, int | str]) -> dict[str, int | str]:
    """The name and the value of the integer or text that a statement defines, if it does."""
    match node:
        case ast.Assign([ast.Name(name)], value) if _CONSTANT.fullmatch(name):
            parts = list(ast.walk(value))
            names = {part.id for part in parts if isinstance(part, ast.Name)}
            if names <= known.keys() and all(isinstance(part, _ARITHMETIC) for part in parts):
                result = eval(ast.unparse(value), {}, known)  # only arithmetic, as just checked
                return {name: result} if isinstance(result, int | str) else {}
    return {}


def _renamed(text: str, names: dict[str, str]) -> str:
    return re.sub(r"""(?<![\w."'])[A-Z]\w*""", lambda found: names.get(found[0], found[0]), text)
