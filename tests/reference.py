"""An extension of Griffe, which reads the package for the reference pages."""

import griffe


class TableDoor(griffe.Extension):
    """Show `f = takes_tables(g, ...)` with the signature and docstring of g."""

    def on_module_members(self, *, mod, **_):
        for name, member in [*mod.members.items()]:
            if member.is_alias or not member.is_attribute:
                continue
            call = member.value
            if (
                isinstance(call, griffe.ExprCall)
                and str(call.function) == "takes_tables"
            ):
                target = call.arguments[0].canonical_path
                mod.set_member(name, griffe.Alias(name, target, parent=mod))
