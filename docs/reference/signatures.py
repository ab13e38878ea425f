"""A Griffe extension that shows the constructors which the source does not spell out."""

import inspect

import griffe

import jaxcov


class Signatures(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.name.startswith("_") or not cls.path.startswith("jaxcov."):
            return
        live = griffe.dynamic_import(cls.path)
        if live is jaxcov.Covariance:  # only estimators make one
            cls.members.pop("__init__", None)
        elif jaxcov.Estimator in live.__mro__[1:]:  # a dataclass with no decorator
            parameters = [griffe.Parameter("self")]
            for name, found in inspect.signature(live).parameters.items():
                default = None if found.default is found.empty else repr(found.default)
                kind = griffe.ParameterKind[found.kind.name.lower()]
                parameters.append(griffe.Parameter(name, kind=kind, default=default))
            init = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
            cls.set_member("__init__", init)
