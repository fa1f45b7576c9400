"""Pin the public interface, and store whatever no kept file covers yet.

Run it after adding a public name: python -m tests.compatibility.record
"""

import inspect
import json
import pickle
from pathlib import Path

import pyro
import torch

import torchrandvec as rv
from tests.support.cases import all_cases, closed_forms, has_density, seeded

HERE = Path(__file__).parent
API = HERE / "api.json"
STORED = HERE / "stored"


def describe(member):
    """A callable's parameters as `kind name[=default]`; None for anything else."""
    if not (inspect.isclass(member) or (inspect.isroutine(member) and callable(member))):
        return None
    return [
        f"{each.kind.name} {each.name}"
        + ("" if each.default is each.empty else f"={each.default!r}")
        for each in inspect.signature(member).parameters.values()
    ]


def public_members(cls):
    ours = (each for each in cls.__mro__ if each.__module__.startswith("torchrandvec."))
    return sorted({name for each in ours for name in vars(each) if not name.startswith("_")})


def current_api(module=rv, prefix=""):
    api = {}
    for name in module.__all__:
        value = getattr(module, name)
        api[prefix + name] = describe(value)
        if inspect.ismodule(value):
            api |= current_api(value, f"{name}.")
        elif inspect.isclass(value) and not (prefix and name in rv.__all__):
            for member in public_members(value):
                api[f"{prefix}{name}.{member}"] = describe(getattr(value, member))
    return api


def breaks(pinned, current):
    """The pinned names that are gone, or whose calls would no longer all work."""

    def still_works(old, new):
        if old is None or new is None:
            return old == new
        positional = [each for each in old if each.startswith("POSITIONAL")]
        added = [each for each in new if each not in old]
        optional = all("=" in each or each.startswith("VAR_") for each in added)
        return new[: len(positional)] == positional and set(old) <= set(new) and optional

    return [
        name
        for name, old in pinned.items()
        if name not in current or not still_works(old, current[name])
    ]


def observe(case, law, x):
    """What a stored law must still give."""
    seen = {name: each.detach().clone() for name, each in closed_forms(law).items()}
    return seen | ({"log_prob": law.log_prob(x).detach()} if has_density(case) else {})


def stored_laws():
    """Each kept (case name, law, values, results), oldest first."""
    return [
        each
        for path in sorted(STORED.glob("laws-*.pkl"))
        for each in pickle.loads(path.read_bytes())
    ]


def next_path(stem, suffix):
    return STORED / f"{stem}-{len(list(STORED.glob(f'{stem}-*{suffix}'))) + 1:03}{suffix}"


def store_new_laws():
    kept, entries = {name for name, *_ in stored_laws()}, []
    for case in all_cases():
        if case.name not in kept:
            law = case.make().expand([2])
            x = law.sample(generator=seeded())
            entries.append((case.name, law, x, observe(case, law, x)))
    if entries:
        next_path("laws", ".pkl").write_bytes(pickle.dumps(entries, protocol=4))


def constrained_values():
    """A value for each constraint of the library that is a support or a parameter's domain."""
    found = {}
    for case in all_cases():
        law = case.make()
        pairs = [(free.constraint, free.tensor()) for free in case.free.values()]
        if has_density(case) and not law.support.is_discrete and "latent" not in case.lacks:
            pairs.append((law.support, law.sample(generator=seeded())))
        for constraint, value in pairs:
            if type(constraint).__module__.startswith("torchrandvec."):
                found.setdefault(type(constraint).__name__, (constraint, value))
    return found


def store_new_parameters():
    kept = {name for path in STORED.glob("values-*.pt") for name in torch.load(path)}
    new = {name: pair for name, pair in constrained_values().items() if name not in kept}
    if new:
        pyro.clear_param_store()
        for name, (constraint, value) in new.items():
            pyro.param(name, value, constraint)
        pyro.get_param_store().save(next_path("parameters", ".pt"))
        torch.save({name: value for name, (_, value) in new.items()}, next_path("values", ".pt"))


def main():
    api = current_api()
    broken = breaks(json.loads(API.read_text()), api) if API.exists() else []
    if broken:
        raise SystemExit(f"These would break existing programs: {broken}")
    lines = (f"  {json.dumps(name)}: {json.dumps(api[name])}" for name in sorted(api))
    API.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    store_new_laws()
    store_new_parameters()


if __name__ == "__main__":
    main()
