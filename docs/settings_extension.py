"""Tells the API reference that ``@settings`` makes a dataclass, so that it shows the signature."""

import griffe


class Settings(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        if not any(str(decorator.value) == "settings" for decorator in cls.decorators):
            return
        dataclass = griffe.ExprName("dataclasses.dataclass")
        cls.decorators.append(griffe.Decorator(dataclass, lineno=None, endlineno=None))
        for field in cls.attributes.values():
            if str(field.value).startswith("static("):
                field.value = next((keyword.value for keyword in field.value.arguments), None)
