"""Shows a class with its call, and without the defaults that stand in it as attributes."""

import inspect
import textwrap

import griffe


class ClassSignatures(griffe.Extension):
    def on_class_members(self, *, node, cls, **_):
        for name, member in list(cls.members.items()):
            if not member.is_alias and member.is_attribute and "property" not in member.labels:
                cls.del_member(name)
        kind = node.obj
        if issubclass(kind, Exception) or getattr(kind, "_is_protocol", False):
            return
        if kind.__module__.startswith("batjax") and cls.docstring:
            bare = [
                p.replace(annotation=p.empty) for p in inspect.signature(kind).parameters.values()
            ]
            call = textwrap.fill(f"{cls.name}{inspect.Signature(bare)}", subsequent_indent=" " * 4)
            cls.docstring.value = f"```python\n{call}\n```\n\n{cls.docstring.value}"
