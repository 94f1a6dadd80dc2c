"""Write the reference pages of the commands and of the Python API from the code: `make reference`."""

import ast
import dataclasses
import importlib
import inspect
import math
import re
import textwrap
from pathlib import Path

import click

import mmtomo_cli
from mmtomo_cli.cli.main import mmtomo as group

FOLDER = Path(__file__).parent / "reference"
COMMANDS = """# Commands

This page holds what `mmtomo COMMAND --help` prints; `make reference` writes it from the code. The
[glossary](../guides/conventions.md#glossary) defines the terms, and [limits](limits.md) has what all commands share,
such as the exit codes. In the examples, `data.h5` stands for a [records file](formats.md) of your own.

A homodyne detector measures a *quadrature* X, the part of the light's field that is in phase with a reference beam, the
*local oscillator* (LO). These words and symbols recur below; [conventions](../guides/conventions.md#definitions) gives
the formulas.

- A *setting* is one shape of the LO: the angles `theta` divide it among the N modes, and `psi` are its phases in them.
  The complex coefficients `z`, one for each mode, say the same. A *design* is a list of settings.
- A *shot* is one measured X, and a *record* is a shot with its setting.
- `eta` is the detection efficiency, `rho` the density matrix, and `a1+` the creation operator of mode 1.
- W_s is a *quasidistribution*, a function on phase space that represents the state. Its *ordering* s is 0 for the
  Wigner function W and −1 for the Q function. A *moment* is the mean of a product of creation and annihilation
  operators, and its *order* is their number.
- A *supermode* is a superposition of the modes that is squeezed on its own.
- A *verdict* is the outcome of a [statistical test](../guides/reading-results.md), such as that for entanglement.
- A STATE is a file, or one of the names whose parameters [states](states.md) explains, such as `fock:n=1`.
- "The paper" is [the one behind the method](../tutorials/paper.md)."""
API = """# Python API

Each [command](commands.md) calls one function of the package `mmtomo_cli`. The names on this page are public, and the
modules inside the package are not. `make reference` writes the page from the signatures and docstrings.

The [first tutorial](../tutorials/own-data.md) ends with an example, and [limits](limits.md) has what all functions
share. To read this page:

- The [commands page](commands.md) begins with the main terms, such as record, setting and local oscillator (LO), and
  the [glossary](../guides/conventions.md#glossary) has the rest. [Conventions](../guides/conventions.md#definitions)
  defines the symbols X, θ, ψ, z, α and η. "The paper" is [the one behind the method](../tutorials/paper.md).
- `Array` is a NumPy array, and `ArrayLike` anything that converts to one. `Data`, `StateLike` and the like are under
  [types of arguments](#types-of-arguments).
- Brackets such as (S, N) give an array's shape. N is the number of modes, S that of the settings, D the cutoff (the
  photon numbers kept are 0 … D − 1), P the number of points and B that of bootstrap samples. Any other letter or word
  stands for the length of that axis.
- A result holds the estimate in `value`, its standard error in `stderr`, the error from the calibration in
  `systematic`, and the values of the state given as `compare` in `exact`. `derived` holds what follows from it, such as
  the purity. [Results](results.md) explains every field, including those kept only to compute errors."""
# The other methods of a result serve its file and its table.
METHODS_OF_RESULTS = {"table", "reduced", "index", "to_qobj", "quasi"}


def escaped(text):
    """Plain text on one line, with what Markdown would take for markup made harmless. `Code` stays."""
    markup = r"(`[^`]*`)|([*$\\]|<(?=[A-Za-z/])|\](?=\()|(?<![^\W_])_|_(?![^\W_]))"
    return re.sub(markup, lambda found: found[1] or "\\" + found[2], " ".join(text.split()))


def paragraph(text, bullet=""):
    indents = {"initial_indent": bullet, "subsequent_indent": " " * len(bullet)}
    # A line that began with a sign or a number would start a list, so those stay with the word before.
    tied = re.sub(r" (?=[-+>#]|\d+[.)] )", "\0", escaped(text))
    return textwrap.fill(tied, 120, break_on_hyphens=False, break_long_words=False, **indents).replace("\0", " ")


def fenced(language, code):
    return f"```{language}\n{textwrap.dedent(code).strip()}\n```"


def table(header, rows):
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def command_section(name, command):
    context = click.Context(command)
    yield f"## {name}"
    yield fenced("text", " ".join(["mmtomo", name, *command.collect_usage_pieces(context)]))
    for text in inspect.cleandoc(command.help).split("\n\n"):
        if text.startswith("\b\nExample:"):
            yield fenced("console", text.removeprefix("\b\nExample:"))
        else:
            yield fenced("text", text[1:]) if text.startswith("\b") else paragraph(text)
    options = [one for one in command.params if isinstance(one, click.Option) and not one.hidden]
    records = [option.get_help_record(context) for option in options]
    yield table(("option", "meaning"), [(f"`{flags}`", escaped(meaning)) for flags, meaning in records])


def commands_page():
    commands = {name: group.get_command(None, name) for name in group.list_commands(None)}
    yield COMMANDS
    yield table(("command", "purpose"), [(f"[`{name}`](#{name})", one.short_help) for name, one in commands.items()])
    for name, command in commands.items():
        yield from command_section(name, command)


def definition(thing):
    """The syntax tree of its source, in which annotations read as they were written."""
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def signature(function, width=88):
    """On one line if that fits the width, and otherwise with a line for each argument."""
    tree = definition(function)
    arguments = re.split(r", (?=\*|\w+:)", ast.unparse(tree.args))
    arguments = [re.sub(r"(?<=\S)=", " = ", one, count=1) for one in arguments if one.split(":")[0] != "self"]
    opening, closing = f"{tree.name}(", f") -> {ast.unparse(tree.returns)}"
    line = opening + ", ".join(arguments) + closing
    return line if len(line) <= width else "\n".join([opening, *(f"    {one}," for one in arguments), closing])


def docstring(thing, names):
    """Its paragraphs and examples. Sentences that begin `name:` or `name, name:`, for these names, become a list."""
    name = "|".join(names) or "(?!)"
    entry = rf"(?:^|(?<=\.\s))((?:{name})(?:, (?:{name}))*): "
    for text in inspect.getdoc(thing).split("\n\n"):
        if text.startswith(">>>"):
            yield fenced("pycon", text)
            continue
        opening, *entries = re.split(entry, " ".join(text.split()))
        labels = [re.sub(r"\w+", r"`\g<0>`", label) for label in entries[::2]]
        yield paragraph(opening)
        yield "\n".join(paragraph(f"{label}: {said}", "- ") for label, said in zip(labels, entries[1::2], strict=True))


def function_section(name, function):
    yield f"### {name}"
    yield fenced("py", signature(function))
    yield from docstring(function, [*inspect.signature(function).parameters, "options"])


def class_section(name, kind):
    tree = definition(kind)
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    declared = [node for node in tree.body if isinstance(node, ast.AnnAssign) and node.target.id in fields]
    heading = f"class {name}({', '.join(map(ast.unparse, tree.bases))})".removesuffix("()")
    yield f"### {name}"
    yield fenced(
        "py", "\n    ".join([heading, *(f"{one.target.id}: {ast.unparse(one.annotation)}" for one in declared)])
    )
    yield from docstring(kind, fields)
    methods = []
    for key, member in vars(kind).items():
        wanted = key in METHODS_OF_RESULTS if issubclass(kind, mmtomo_cli.Result) else not key.startswith("_")
        if wanted and (inspect.isfunction(member) or isinstance(member, property)):
            shown = key if isinstance(member, property) else signature(member, math.inf)
            methods.append(paragraph(f"`{shown}`: {inspect.getdoc(member) or ''}".removesuffix(": "), "- "))
    if methods:
        yield from ("Methods and properties:", "\n".join(methods))


def alias(name):
    home = next(home for home, names in mmtomo_cli._HOMES.items() if name in names)
    source = inspect.getsource(importlib.import_module(f"mmtomo_cli.{home}"))
    return f"{name} = " + re.search(rf"(?m)^{name}\b.*? = (.*)", source)[1]


def api_page():
    public = {name: getattr(mmtomo_cli, name) for name in mmtomo_cli.__all__ if name != "__version__"}
    functions = {name: thing for name, thing in public.items() if inspect.isfunction(thing)}
    classes = {name: thing for name, thing in public.items() if getattr(thing, "__name__", "") == name}
    classes = {name: thing for name, thing in classes.items() if name not in functions}
    errors = {name: kind for name, kind in classes.items() if issubclass(kind, Exception)}
    yield from (API, "## Functions")
    for name, function in functions.items():
        yield from function_section(name, function)
    yield "## Classes"
    for name, kind in classes.items():
        yield from () if name in errors else class_section(name, kind)
    yield "## Errors and warnings"
    rows = [(name, ", ".join(base.__name__ for base in kind.__bases__), kind.__doc__) for name, kind in errors.items()]
    yield table(("class", "is a", "meaning"), [(f"`{name}`", bases, escaped(said)) for name, bases, said in rows])
    yield "## Types of arguments"
    yield fenced("py", "\n".join(alias(name) for name in public if name not in functions | classes))


def pages():
    """The text of each page, by its path."""
    parts = {FOLDER / "commands.md": commands_page(), FOLDER / "api.md": api_page()}
    return {path: "\n\n".join(filter(None, texts)) + "\n" for path, texts in parts.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
