"""The site's pages that are no files of docs/: the README, the examples and the reference."""

import importlib
import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File

import torchrandvec as rv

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


def on_config(config):
    examples = {
        each.stem.replace("_", " ").capitalize(): f"examples/{each.stem}.md" for each in SCRIPTS
    }
    reference = {title: f"reference/{name}.md" for name, title in REFERENCE.items()}
    config.nav = [
        {"Start": "index.md"},
        *config.nav,
        {"Examples": ["examples/index.md", *({k: v} for k, v in examples.items())]},
        {"Reference": ["reference/base.md", *({k: v} for k, v in reference.items())]},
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


def on_page_markdown(markdown, **_):
    """Links are written for the repository, where the README and the examples are a level up."""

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
    return f"# {script.name}\n\n```python\n{script.read_text()}```\n"


def base_reference():
    members = "[sample, rsample, log_prob, expand, to, infer_shapes]"
    return (
        "# Every distribution\n\n::: torchrandvec.core.distribution.Distribution\n    options:\n"
        f"      members: {members}\n      merge_init_into_class: false\n"
        "      show_docstring_parameters: false\n"
    )


def reference(name, title):
    module = importlib.import_module(f"{rv.__name__}.{name}")
    lines = [f"# {title}\n", inspect.getdoc(module), ""]
    for export in module.__all__:
        value = getattr(module, export)
        if name == "constraints":
            lines.append(f"- `{export}`: {inspect.getdoc(type(value)).splitlines()[0]}")
        elif not inspect.ismodule(value) and value.__module__.startswith(module.__name__):
            lines.append(f"::: {value.__module__}.{value.__qualname__}\n")
    return "\n".join(lines)
