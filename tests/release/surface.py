"""Describes what a release promises to keep, as JSON-ready values.

``python tests/release/surface.py COMMIT`` writes that commit's file in ``snapshots/``. The files
are committed, so the check needs no history.
"""

import argparse
import ast
import contextlib
import importlib
import inspect
import io
import json
import os
import pkgutil
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

SNAPSHOTS = Path(__file__).with_name("snapshots")
_DIRECTIVE = re.compile(r"^\.\. (auto\w+|py:data):: ([\w.]+)(\(\))?\n((?: +:.*\n)*)", re.MULTILINE)
_OPERATORS = {"__bool__", "__call__", "__contains__", "__getitem__", "__iter__", "__len__"}


def find(path):
    """The object at a path such as ``fee_econ.data:locate``, or None."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        module, _, name = path.partition(":")
        with contextlib.suppress(ImportError):
            return importlib.import_module(f"{module}.{name}")


def _is_ours(value):
    return getattr(value, "__module__", "").startswith("fee_econ")


def _arguments(function):
    """Each argument as ``name``, ``name=default``, ``*args`` or ``**options``, with the marks."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    written = [re.sub(r" at 0x\w+", "", str(parameter)) for parameter in bare]
    kinds = [parameter.kind for parameter in bare]
    if inspect.Parameter.KEYWORD_ONLY in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        written.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    return written


def _members(cls):
    """The arguments of each public method, and None for each public attribute."""
    names = {name for name in ("get_params", "set_params") if hasattr(cls, name)}
    for base in filter(_is_ours, cls.__mro__):
        names |= {*vars(base), *inspect.get_annotations(base)}
        for method in filter(inspect.isfunction, vars(base).values()):
            with contextlib.suppress(OSError):
                names |= set(re.findall(r"\bself\.(\w+)(?=[^\n(]* = )", inspect.getsource(method)))
    public = sorted(name for name in names if name in _OPERATORS or not name.startswith("_"))
    found = {name: getattr(cls, name, None) for name in public if not name.endswith("_request")}
    return {
        name: _arguments(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
        for name, member in found.items()
    }


def describe_object(value):
    """What callers of one module, class, function or constant can rely on."""
    if not inspect.isclass(value):
        return {"arguments": _arguments(value)} if inspect.isroutine(value) else {}
    described = {"members": _members(value), "bases": [base.__name__ for base in value.__mro__[1:]]}
    if hasattr(value, "_fields"):
        described["fields"] = list(value._fields)
    if not issubclass(value, Exception):
        described["arguments"] = _arguments(value)
    return described


def _reference(root):
    """The names in the API reference, without what it leaves out."""
    text = "".join(page.read_text() for page in sorted(root.glob("book/manual/api/*.md")))
    names = {}
    for directive, dotted, internal_constructor, options in _DIRECTIVE.findall(text):
        excluded = re.findall(r"\w+", "".join(re.findall(r":exclude-members:(.*)", options)))
        if directive == "automodule":
            module = importlib.import_module(dotted)
            own = [n for n, v in vars(module).items() if getattr(v, "__module__", "") == dotted]
            for name in getattr(module, "__all__", own):
                if not name.startswith("_") and name not in excluded:
                    names[f"{dotted}:{name}"] = describe_object(getattr(module, name))
            continue
        path = ":".join(dotted.rsplit(".", 1))
        described = names[path] = describe_object(find(path))
        if internal_constructor:
            described.pop("arguments")
        for name in excluded:
            # An attribute is excluded only because its class's docstring describes it.
            if described["members"][name] is not None:
                del described["members"][name]
    return names


def _cells(notebook):
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def _imported(notebook):
    """What a notebook imports from the package, and what it takes from the modules among those."""
    nodes = [node for c in _cells(notebook) for node in ast.walk(ast.parse("".join(c["source"])))]
    paths, modules = set(), {}
    for node in nodes:
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            path = alias.name if isinstance(node, ast.Import) else f"{node.module}:{alias.name}"
            if path.startswith("fee_econ"):
                paths.add(path)
                modules[alias.asname or alias.name] = path.replace(":", ".")
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, *rest = ast.unparse(node.value).split(".")
            if first in modules and all(part.isidentifier() for part in rest):
                owner = ".".join([modules[first], *rest])
                if inspect.ismodule(find(owner)):
                    paths.add(f"{owner}:{node.attr}")
    return paths


def names(root):
    """Every promised name. Only base classes that a user can name are kept."""
    paths = {path for notebook in root.glob("notebooks/*.ipynb") for path in _imported(notebook)}
    found = {path: describe_object(find(path)) for path in paths} | _reference(root)
    known = {path.partition(":")[2] for path in found} | {*dir(__import__("builtins"))}
    for described in found.values():
        if "bases" in described:
            described["bases"] = [base for base in described["bases"] if base in known - {"object"}]
    return dict(sorted(found.items()))


def flags(parser=None, command="fee-econ"):
    """For each command, how each flag and positional argument is read."""
    from fee_econ.cli import build_parser

    commands, positions = {command: {}}, 0
    for action in (parser or build_parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                commands |= flags(inner, f"{command} {name}")
            continue
        positions += not action.option_strings
        for flag in action.option_strings or [f"argument {positions}"]:
            commands[command][flag] = {
                "values": action.nargs,
                "required": action.required,
                "default": str(action.default),
                "choices": action.choices and list(action.choices),
            }
    return commands


def settings():
    """The keywords of ``analyze``, which are also the keys of its TOML files."""
    from fee_econ.analysis.settings import SETTINGS

    return ["*", *(f"{name}={setting.default!r}" for name, setting in SETTINGS.items())]


def notebook_parameters(root):
    """The names in each notebook's ``parameters`` cell."""
    return {
        notebook.stem: [
            name
            for cell in _cells(notebook)
            if "parameters" in cell["metadata"].get("tags", ())
            for name in re.findall(r"^(\w+)(?::.*)? = ", "".join(cell["source"]), re.MULTILINE)
        ]
        for notebook in sorted(root.glob("notebooks/*.ipynb"))
    }


def references(root):
    """The manual's pages and headings that the notebooks link to, and the works that they cite."""
    text = "".join(notebook.read_text("utf-8") for notebook in root.glob("notebooks/*.ipynb"))
    cited = re.findall(r"\{cite[:\w]*\}`([^`]+)`", text)
    return {
        "links": sorted(set(re.findall(r"\]\((manual/[^)]+)\)", text))),
        "citations": sorted({key.strip() for keys in cited for key in keys.split(",")}),
    }


def shape(*values):
    """The keys and types that JSON values have between them. A list's items are under ``[]``."""
    values = [value for value in values if value is not None]
    if tables := [value for value in values if isinstance(value, dict)]:
        keys = dict.fromkeys(key for table in tables for key in table)
        return {key: shape(*(table.get(key) for table in tables)) for key in keys}
    if lists := [value for value in values if isinstance(value, list)]:
        return {"[]": shape(*(item for items in lists for item in items))}
    kinds = {{str: "text", bool: "flag"}.get(type(value), "number") for value in values}
    return kinds.pop() if len(kinds) == 1 else None


def recorded(root):
    """The shape of each recorded result."""
    files = sorted(root.glob("book/recorded/*.json"))
    return {file.stem: shape(json.loads(file.read_text(encoding="utf-8"))) for file in files}


def _two_cities(fee_follows_demand):
    """Four weeks of simulated hours, with fees that are random or that follow demand."""
    rng = np.random.default_rng(0)
    hours = pd.date_range("2024-01-01", periods=28 * 24, freq="h")
    frame = pd.DataFrame({"time": hours.repeat(2), "city": ["north", "south"] * len(hours)})
    demand, supply, chance = rng.normal(size=(3, len(frame)))
    fee = 5 + (demand + 0.1 * chance if fee_follows_demand else 1.5 * chance).clip(-4, 4)
    peak = 20 * frame["time"].dt.hour.between(17, 21)
    orders = (30 + peak + 3 * demand - supply - 2 * fee).round()
    return frame.assign(fee=fee, orders=orders, price=20 + 0.2 * orders + 0.5 * supply + fee)


def json_output():
    """The shape of ``analyze --json``, over data that gives a plan and data that needs a pilot."""
    from fee_econ.cli import main

    roles = "--time time --price price --fee fee --quantity orders --by city --features hour"
    outputs = []
    with tempfile.TemporaryDirectory() as folder:
        for fee_follows_demand in (False, True):
            file = Path(folder, "simulated.csv")
            _two_cities(fee_follows_demand).to_csv(file, index=False)
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                main(["analyze", str(file), *roles.split(), "--schedule-by", "hour", "--json"])
            outputs.append(json.loads(printed.getvalue()))
    return shape(*outputs)


def _written(snapshot):
    """JSON with one line an entry, so that a diff can be read."""
    sections = [
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
        + "\n}"
        for title, entries in snapshot.items()
    ]
    return "{\n" + ",\n".join(sections) + "\n}\n"


def snapshot_here(commit):
    """Write the snapshot of the tree that is the working folder and first on the path."""
    root = Path.cwd()
    assert Path(find("fee_econ").__file__).is_relative_to(root)
    snapshot = {
        "release": {"commit": commit},
        "names": names(root),
        "settings": {"analyze": settings()},
        "flags": flags(),
        "notebook parameters": notebook_parameters(root),
        "references": references(root),
        "recorded": recorded(root),
        "json": json_output(),
    }
    (SNAPSHOTS / f"{commit[:7]}.json").write_text(_written(snapshot), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    here = Path(__file__).resolve().parent
    name = ["git", "rev-parse", "--verify", parser.parse_args().commit + "^{commit}"]
    commit = subprocess.check_output(name, cwd=here, text=True).strip()
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "archive", commit], cwd=here.parent.parent)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        code = f"import surface; surface.snapshot_here({commit!r})"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([tree, str(here)])}
        subprocess.run([sys.executable, "-c", code], cwd=tree, env=environment, check=True)
