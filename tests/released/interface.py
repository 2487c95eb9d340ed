"""Describe the public names and signatures of whichever ``overtpoly`` is imported.

``interface.json`` is what this prints with the released commit ebcf1b5 first on ``PYTHONPATH``.
"""

import inspect
import json

import overtpoly as op

OPERATORS = "call getitem len iter contains bool enter exit neg add radd sub rsub mul rmul truediv pow and or"
SPECIAL = {f"__{name}__" for name in ["init", *OPERATORS.split()]}


def parameters(function):
    """Each parameter's name, kind and, if it is optional, its default."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        plain = default is None or isinstance(default, int | float | str | tuple)
        shown = [] if default is parameter.empty else [repr(default) if plain else "..."]
        described.append(" ".join([parameter.name, parameter.kind.name, *shown]))
    return described


def members(cls):
    """The public members that the library gives a class: a method's parameters, or else None."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("overtpoly")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    described = {}
    for name in sorted(name for name in names if name in SPECIAL or not name.startswith("_")):
        member = getattr(cls, name, None)
        described[name] = parameters(member) if callable(member) and inspect.isroutine(member) else None
    return described


def describe():
    objects = {name: getattr(op, name) for name in op.__all__}
    objects |= {f"systems.{name}": getattr(op.systems, name) for name in op.systems.__all__}
    record = {}
    for name, value in objects.items():
        record[name] = parameters(value) if inspect.isfunction(value) else None
        if inspect.isclass(value):
            # What a shipped system inherits is recorded once, for the base class.
            found = members(value).items()
            record |= {f"{name}.{key}": one for key, one in found if "." not in name or key in vars(value)}
    return record


if __name__ == "__main__":
    print("{", ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in describe().items()), "}", sep="\n")
