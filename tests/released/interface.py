"""The public interface as data. Before a release, after test_interface.py has passed:

python tests/released/interface.py > tests/released/interface.txt
"""

import inspect

import pydantic
import typer.main

import csa_scope
import csa_scope.analysis
from csa_scope.cli.main import app
from csa_scope.hardware import protocols
from csa_scope.storage.run import Run


def interface():
    """Each name's arguments. Positional ones come before a `*`, and optional ones end in `=`."""
    found = {}
    owners = {
        "": {name: getattr(csa_scope, name) for name in csa_scope.__all__} | {"Run": Run},
        "analysis.": {n: getattr(csa_scope.analysis, n) for n in csa_scope.analysis.__all__},
        "protocols.": {
            name: value
            for name, value in vars(protocols).items()
            if getattr(value, "__module__", None) == protocols.__name__
        },
    }
    for prefix, members in owners.items():
        for name, value in members.items():
            found[prefix + name] = _arguments(value)
            for key in vars(value) if inspect.isclass(value) else ():
                if not key.startswith(("_", "model_")):
                    found[f"{prefix}{name}.{key}"] = _arguments(getattr(value, key))
    for name, command in typer.main.get_command(app).commands.items():
        words = {"argument": [], "option": []}
        for given in command.params:
            flags = (*given.opts, *given.secondary_opts)
            words[given.param_type_name] += [flag + "=" * (not given.required) for flag in flags]
        found[f"csa-scope {name}"] = [*words["argument"], "*", *words["option"]]
    return found


def _arguments(value):
    if inspect.isclass(value) and issubclass(value, pydantic.BaseModel):
        return ["*", *(n + "=" * (not f.is_required()) for n, f in value.model_fields.items())]
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):  # a property, a constant or an exception
        return ["*"]
    words = {inspect.Parameter.POSITIONAL_OR_KEYWORD: [], inspect.Parameter.KEYWORD_ONLY: []}
    for p in parameters:
        if p.kind in words and p.name != "self":
            words[p.kind].append(p.name + "=" * (p.default is not p.empty))
    positional, by_name = words.values()
    return [*positional, "*", *by_name]


if __name__ == "__main__":
    for name, arguments in sorted(interface().items()):
        print(f"{name}: {' '.join(arguments)}")
