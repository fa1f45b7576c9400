"""How the reference reads the docstrings."""

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:  # only the plural heading marks a section of doctests
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
