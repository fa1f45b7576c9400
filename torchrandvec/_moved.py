"""Released dotted names whose code now lives elsewhere.

Programs import these names and pickles hold them, so an entry is never removed.
"""

import importlib
import sys

MODULES = {
    "copulas.clayton": "copulas.archimedean.clayton",
    "copulas.gaussian": "copulas.elliptical.gaussian",
    "copulas.joint_marginals": "copulas.joint.marginals",
    "copulas.marginals": "marginals.lookup",
    "copulas.marginals_continuous": "marginals.continuous",
    "copulas.marginals_discrete": "marginals.discrete",
    "copulas.marginals_rule": "marginals.rule",
    "copulas.student": "copulas.elliptical.student",
    "core.autodiff": "core.backend.derivatives",
    "core.device": "core.backend.device",
    "core.frame_constraints": "core.constraints",
    "core.frame_transforms": "core.constraints",
    "core.transforms": "core.constraints",
    "directional.matrix_bingham": "frames.matrix_bingham.distribution",
    "directional.stiefel": "frames.uniform",
    "processes.covariances": "processes.gaussian.covariances",
    "processes.evaluation": "processes.gaussian.evaluation",
    "processes.kernels": "processes.gaussian.kernels",
    "processes.path": "processes.gaussian.path",
    "processes.recipe": "processes.gaussian.recipe",
}
# A subpackage's released exports, by the subpackage that holds them now.
EXPORTS = {"directional": {"frames": ["MatrixBingham", "UniformOrthogonal", "UniformStiefel"]}}


def install() -> None:
    """Make each old name importable, and an attribute of its old parent."""
    for old, new in MODULES.items():
        parent, _, name = f"{__package__}.{old}".rpartition(".")
        module = sys.modules[f"{parent}.{name}"] = importlib.import_module(f".{new}", __package__)
        setattr(sys.modules[parent], name, module)
    for old, homes in EXPORTS.items():
        package = sys.modules[f"{__package__}.{old}"]
        for new, names in homes.items():
            for name in names:
                setattr(package, name, getattr(sys.modules[f"{__package__}.{new}"], name))
            package.__all__.extend(names)
