"""Pin the public interface, and store whatever no kept file covers yet.

Run it after adding a public name: python -m tests.compatibility.record
"""

import json
import pickle

import pyro
import torch

from tests.compatibility import archive, interface, readings
from tests.compatibility.specimens import constrained_values, specimens


def pin_interface():
    api = interface.current()
    broken = interface.breaks(interface.pinned(), api)
    if broken:
        raise SystemExit(f"These would break existing programs: {broken}")
    lines = (f"  {json.dumps(name)}: {json.dumps(api[name])}" for name in sorted(api))
    interface.PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def store_new_specimens():
    first = archive.first_objects()
    new = {
        name: (None if name in first else pickle.dumps(it, protocol=4), readings.take(it, x))
        for name, (it, x) in (specimens() | first).items()
        if name not in archive.entries()
    }
    for name, (pickled, taken) in new.items():
        if pickled and (lost := readings.differences(pickle.loads(pickled), taken)):
            raise SystemExit(f"{name} does not survive a pickle: {lost}")
    if new:
        archive.add(new)


def store_new_parameters():
    kept = archive.parameter_names()
    new = {name: pair for name, pair in constrained_values().items() if name not in kept}
    if new:
        pyro.clear_param_store()
        for name, (constraint, value) in new.items():
            pyro.param(name, value, constraint)
        pyro.get_param_store().save(archive.next_path("parameters", ".pt"))
        values = {name: value for name, (_, value) in new.items()}
        torch.save(values, archive.next_path("values", ".pt"))


if __name__ == "__main__":
    pin_interface()
    store_new_specimens()
    store_new_parameters()
