"""Show defaults as values, where the source names a constant or calls a rule's `setting`.

The docstring of the layer's `forward` gets its inputs from a table, so it is read at run time.
"""

import griffe


class DefaultValues(griffe.Extension):
    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        is_setting = isinstance(attr.value, griffe.ExprCall) and attr.parent.is_class
        if is_setting and attr.path.startswith("unsim_kernels.rules."):
            attr.value = repr(griffe.dynamic_import(attr.path))

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        if func.path.endswith(".TrafficLayer.forward") and func.docstring:
            func.docstring.value = griffe.dynamic_import(func.path).__doc__
        for parameter in func.parameters:
            name = parameter.default
            if isinstance(name, griffe.ExprName) and name.canonical_path.startswith("unsim_torch."):
                constant = func.modules_collection[name.canonical_path]
                if constant.is_attribute:
                    parameter.default = str(constant.value)
