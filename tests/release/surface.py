"""Describe the public surface as plain data, and list what a later one has lost of it."""

import ast
import dataclasses
import enum
import inspect
import pkgutil
import re
from contextlib import suppress

import click
import torch
from scipy import stats

import botorch_ptr as ptr

_PROTOCOLS = ("__call__", "__len__", "__iter__", "__getitem__")
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def examples():
    """Instances of the classes whose attributes cannot be seen on the class."""
    rows = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(8, dtype=torch.float64)
    environment, designs = ptr.Environment(rows[:, 1:]), rows[:, :1]
    fit = ptr.fit_model(rows, rows.sum(dim=1), members=1), environment, ptr.Above(1.0)
    study = ptr.Study({"x": (0.0, 1.0)}, {"w": (0.0, 1.0)}, {"y": ptr.Above(1.0)})
    for x, w in rows.tolist():
        study.add({"x": x, "w": w}, {"y": x + w})
    problems = [getattr(ptr.test_functions, name) for name in ptr.test_functions.__all__]
    return [
        environment,
        study.search_state(),
        ptr.GaussianCopula([stats.norm(), stats.norm()], 0.5),
        ptr.schedules.Grid([[0.0], [1.0]], zeta=4),
        ptr.PTRObjective(ptr.Above(1.0), n_w=8),
        ptr.PTRMeasure(*fit),
        ptr.PTRPosteriorMean(*fit),
        ptr.PTRUpperConfidenceBound(*fit),
        ptr.PTRStraddle(*fit, 0.5),
        ptr.PTRThompsonSampling(*fit, designs),
        ptr.PTRKnowledgeGradient(*fit, designs),
        ptr.PTRLevelSetLookahead(*fit, 0.5, designs),
        ptr.PTRCostLookahead(*fit, 0.5, designs[:, 0], designs),
        *(kind() for kind in problems if not inspect.isabstract(kind)),
    ]


def public_names(module):
    """The names that a module lists in `__all__` or defines itself."""
    names = set(getattr(module, "__all__", ()))
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            used = [part for part in ast.walk(node) if isinstance(part, ast.Name)]
            names |= {part.id for part in used if isinstance(part.ctx, ast.Store)}
    return sorted(name for name in names if not name.startswith("_"))


def describe(item, instances=()):
    if inspect.ismodule(item):
        return {"kind": "module"}
    if inspect.isclass(item):
        return _describe_class(item, _instance_of(item, instances))
    if callable(item):
        return {"kind": "function", "parameters": _parameters(item)}
    return {"kind": "constant", "value": repr(item)}


def breaks(entry, item, instances=()):
    """How `item` would fail a program that was written for the described one."""
    match entry["kind"]:
        case "module":
            return [] if inspect.ismodule(item) else ["it is no longer a module"]
        case "constant":
            return [] if _same(entry["value"], repr(item)) else [f"it is now {item!r}"]
        case "function":
            return _call_breaks(entry["parameters"], _parameters(item))
    return _class_breaks(entry, item, _instance_of(item, instances))


def breaks_at(path, entry, instances=()):
    """The same for an import path, and for the other paths that gave the same object."""
    found, faults = [], []
    for each in [path, *entry.get("also", ())]:
        try:
            found.append(pkgutil.resolve_name(each if entry["kind"] == "module" else _split(each)))
        except (ImportError, AttributeError):
            faults.append(f"{each} is gone")
    if any(item is not found[0] for item in found):
        faults.append("its import paths give different objects")
    return faults or breaks(entry, found[0], instances)


def describe_command(command, parent=None):
    """A click command. Arguments are known by their place, and flags by their spelling."""
    arguments, flags, context = [], {}, click.Context(command, parent, **command.context_settings)
    for parameter in command.get_params(context):
        info = parameter.to_info_dict()
        is_flag, default = info.get("is_flag", False), info["default"]
        # Versions of click differ in how they say that there is no default.
        default = default if isinstance(default, str | int | float) else None
        entry = {
            "default": bool(default) if is_flag else default,
            "required": info["required"],
            "values": 0 if is_flag else info["nargs"],
            "multiple": info["multiple"],
        }
        if isinstance(parameter, click.Argument):
            arguments.append({"name": parameter.name} | entry)
        else:
            flags |= dict.fromkeys(sorted(parameter.opts + parameter.secondary_opts), entry)
    commands = getattr(command, "commands", {})
    commands = {name: describe_command(each, context) for name, each in commands.items()}
    return {"arguments": arguments, "flags": flags, "commands": commands}


def command_breaks(old, new):
    """How command lines that were written for one described command would fail with another."""
    faults = []
    for section in ("arguments", "flags"):
        before, now = old[section], new[section]
        if section == "arguments":
            before, now = (
                {f"argument {i + 1}": entry for i, entry in enumerate(each)}
                for each in (before, now)
            )
        faults += [f"{n} is new and required" for n in now.keys() - before if now[n]["required"]]
        for name, entry in before.items():
            if name not in now:
                faults.append(f"{name} is gone")
                continue
            # An input may become optional, and a flag repeatable.
            eased = {"default", "required"} if entry["required"] else set()
            eased |= set() if entry["multiple"] else {"multiple"}
            faults += [
                f"{name} has the {key} {now[name][key]!r}, not {value!r}"
                for key, value in entry.items()
                if key not in eased and now[name][key] != value
            ]
    for name, command in old["commands"].items():
        own = command_breaks(command, new["commands"][name]) if name in new["commands"] else None
        faults += [f"{name} is gone"] if own is None else [f"{name}: {fault}" for fault in own]
    return faults


def _split(path):
    return ":".join(path.rsplit(".", 1))


def _instance_of(kind, instances):
    exact = [item for item in instances if type(item) is kind]
    return next(iter(exact or [item for item in instances if isinstance(item, kind)]), None)


def _describe_class(kind, instance):
    package = kind.__module__.partition(".")[0]
    own = [base for base in kind.__mro__ if base.__module__.partition(".")[0] == package]
    names = {n for base in own for n in vars(base) if not n.startswith("_") or n in _PROTOCOLS}
    methods = {name: _method(kind, name) for name in sorted(names) if _is_method(kind, name)}
    attributes = (names - methods.keys()) | _fields(kind)
    for base in own:
        attributes |= _documented(base, "Attributes")
        # Arguments that are kept under their own name, such as an environment's points.
        attributes |= {name for name in _documented(base, "Args") if hasattr(instance, name)}
    # Callers rely on another library's base class, and on ours if it is exported.
    bases = {b.__name__ for base in own for b in base.__bases__ if b not in own}
    bases |= {b.__name__ for b in own[1:] if b.__name__ in ptr.__all__ + ptr.test_functions.__all__}
    is_builtin = issubclass(kind, enum.Enum | BaseException)
    return {
        "kind": "class",
        "bases": sorted(bases - {"object", "ABC"}),
        "parameters": None if is_builtin else _parameters(kind),
        "methods": methods,
        "attributes": sorted(attributes - methods.keys()),
        "tuple": list(kind._fields) if issubclass(kind, tuple) else None,
        "abstract": sorted(getattr(kind, "__abstractmethods__", ())),
    }


def _class_breaks(entry, kind, instance):
    if not inspect.isclass(kind):
        return ["it is no longer a class"]
    bases = [base.__name__ for base in kind.__mro__]
    faults = [f"it is no longer a {name}" for name in entry["bases"] if name not in bases]
    if entry["parameters"] is not None:
        faults += _call_breaks(entry["parameters"], _parameters(kind))
    for name, old in entry["methods"].items():
        if not _is_method(kind, name):
            faults.append(f"the method {name} is gone")
            continue
        new = _method(kind, name)
        faults += [f"{name}: {f}" for f in _call_breaks(old["parameters"], new["parameters"])]
        if old["on_class"] and not new["on_class"]:
            faults.append(f"{name} now needs an instance")
    for name in entry["attributes"]:
        present = hasattr(kind, name) or name in _fields(kind) or hasattr(instance, name)
        if not present or _is_method(kind, name):
            faults.append(f"the attribute {name} is gone")
    if entry["tuple"] is not None and list(getattr(kind, "_fields", ())) != entry["tuple"]:
        faults.append(f"it no longer unpacks as {entry['tuple']}")
    abstract = set(getattr(kind, "__abstractmethods__", ())) - set(entry["abstract"])
    return faults + [f"subclasses must now define {name}" for name in sorted(abstract)]


def _fields(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {field.name for field in fields if not field.name.startswith("_")}


def _documented(kind, section):
    text = inspect.cleandoc(vars(kind).get("__doc__") or "")
    block = re.search(rf"^{section}:\n((?: .*\n?)+)", text, re.MULTILINE)
    return set(re.findall(r"^ {4}(\w+):", block[1], re.MULTILINE)) if block else set()


def _is_method(kind, name):
    # Through the bases only, or every class would seem to have its metaclass's `__call__`.
    member = next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), None)
    return inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)


def _method(kind, name):
    on_class = isinstance(inspect.getattr_static(kind, name), classmethod | staticmethod)
    parameters = _parameters(getattr(kind, name))
    return {"on_class": on_class, "parameters": parameters if on_class else parameters[1:]}


def _parameters(function):
    """Each one's name, kind, and default as text or None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _call_breaks(old, new):
    faults, now = [], {name: (place, *rest) for place, (name, *rest) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind in _VARIADIC:
            faults += [] if any(p[1] == kind for p in new) else [f"*{name} is gone"]
        elif name not in now:
            faults.append(f"the parameter {name} is gone")
        else:
            new_place, new_kind, new_default = now[name]
            if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                faults.append(f"{name} is now {new_kind}")
            elif kind in _POSITIONAL and new_place != place:
                faults.append(f"{name} moved from place {place} to {new_place}")
            if default is not None and not _same(default, new_default):
                faults.append(f"the default of {name} is {new_default}, not {default}")
    known = {name for name, *_ in old}
    return faults + [
        f"{name} is new and required"
        for name, kind, default in new
        if name not in known and default is None and kind not in _VARIADIC
    ]


def _same(old, new):
    """Whether two values, as text, are equal. 2 and 2.0 are."""
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(old) == ast.literal_eval(new)
    return old == new
