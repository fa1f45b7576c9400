"""The site's pages that are no files of docs/: the README, the examples and the reference."""

import importlib
import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File

import torchrandvec as rv
from torchrandvec.core.distribution import Distribution

ROOT = Path(__file__).parents[2]
SCRIPTS = [each for each in sorted(ROOT.glob("examples/*.py")) if each.stem != "common"]
REFERENCE = {
    "matrix": "Matrices",
    "conjugate": "Conjugate inference",
    "directional": "Directions",
    "frames": "Frames and rotations",
    "copulas": "Copulas",
    "missing": "Missing data",
    "vector": "Vectors",
    "methods": "General methods",
    "processes": "Processes",
    "processes.kernels": "Kernels",
    "graphs": "Graphs",
    "infer": "Inference",
    "special": "Special functions",
    "constraints": "Constraints",
}
PREFIXES = {
    "processes.kernels": "rv.kernels",
    "graphs": "rv.graphs",
    "special": "rv.special",
    "constraints": "rv.constraints",
}
SHARED = ["sample", "rsample", "log_prob", "expand", "to", "infer_shapes"]
LACKING = {rv.VineCopula: ["cdf", "cdf_with_error", "kendall_tau", "tail_dependence"]}


def on_config(config):
    examples = [{each.name: f"examples/{each.stem}.md"} for each in SCRIPTS]
    reference = [{title: f"reference/{name}.md"} for name, title in REFERENCE.items()]
    config.nav = [
        {"Manual": [{"Start": "index.md"}, *config.nav]},
        {"Examples": ["examples/index.md", *examples]},
        {"Reference": ["reference/base.md", *reference]},
        "contributing.md",
    ]


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text(),
        "contributing.md": (ROOT / "CONTRIBUTING.md").read_text(),
        "examples/index.md": list_of_examples(),
        "reference/base.md": base_reference(),
        **{f"examples/{each.stem}.md": example(each) for each in SCRIPTS},
        **{f"reference/{name}.md": reference(name, title) for name, title in REFERENCE.items()},
    }
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository, where the README and the examples are a level up."""
    if page.file.src_uri.startswith("reference/"):
        return markdown

    def in_site(match):
        target = re.sub(r"^(\.\./|docs/)", "", match[1])
        target = re.sub(r"^(examples/\w+)\.py$", r"\1.md", target)
        moved = {
            "README.md": "index.md",
            "CONTRIBUTING.md": "contributing.md",
            "examples": "examples/index.md",
        }
        name, mark, anchor = target.partition("#")
        return f"]({moved.get(name, name)}{mark}{anchor})"

    return re.sub(r"\]\((?!https?:)([^)\s]+)\)", in_site, markdown)


def summary(script):
    return script.read_text().split('"""')[1].strip().splitlines()[0]


def list_of_examples():
    rows = (f"| [{each.name}]({each.stem}.md) | {summary(each)} |" for each in SCRIPTS)
    return "\n".join(["# All examples\n\n| Script | Shows |\n|---|---|", *rows])


def example(script):
    below_the_manual = "---\nsearch:\n  boost: 0.3\n---\n"
    return f"{below_the_manual}# {script.name}\n\n```python\n{script.read_text()}```\n"


def base_reference():
    return (
        "# Every distribution\n\nThe other pages of the reference leave out these shared methods. "
        "The [table of distributions](../index.md#distributions) says which classes have `rsample` "
        "and `log_prob`. Examples assume `import torchrandvec as rv`.\n\n"
        "::: torchrandvec.core.distribution.Distribution\n    options:\n"
        f"      members: {SHARED}\n      merge_init_into_class: false\n"
        "      show_docstring_parameters: false\n"
    )


def reference(name, title):
    module = importlib.import_module(f"{rv.__name__}.{name}")
    where = f"These names are in `{PREFIXES.get(name, 'rv')}`."
    exports = {export: getattr(module, export) for export in module.__all__}
    if name == "graphs":
        where += " The classes are also in `rv`."
    if any(map(is_distribution, exports.values())):
        where += " Each distribution also has the [shared methods](base.md)."
    lines = [f"# {title}", "", inspect.getdoc(module), "", where, ""]
    if name == "constraints":
        lines.append("| Constraint | Values |\n|---|---|")
        lines += [f"| `{export}` | {values_of(value)} |" for export, value in exports.items()]
    else:
        lines += [
            entry(value)
            for value in exports.values()
            if not inspect.ismodule(value) and value.__module__.startswith(module.__name__)
        ]
    return "\n".join(lines)


def is_distribution(value):
    return inspect.isclass(value) and issubclass(value, Distribution)


def values_of(constraint):
    if constraint is rv.constraints.unit_ball:  # its class describes every shell
        return "Vectors of length at most 1."
    return inspect.getdoc(constraint).splitlines()[0]


def entry(value):
    """A shared method is listed only where the class has a description of its own for it."""
    text = f"::: {value.__module__}.{value.__qualname__}\n"
    if is_distribution(value):
        hidden = [
            f"!^{name}$"
            for name in SHARED
            if getattr(value, name).__doc__ in (None, getattr(Distribution, name).__doc__)
        ]
        hidden += [f"!^{name}$" for name in LACKING.get(value, [])]
        text += f"    options:\n      filters: {['!^_', *hidden]}\n"
    return text
