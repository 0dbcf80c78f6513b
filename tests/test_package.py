import ast
import inspect
import re
import sys
from collections import Counter

import pytest

import comjax
from tests.support import ROOT, output_of, start_python

# Lowest first, each with the libraries that it is the first to know.
LAYERS = {
    "extras": set(),
    "notices": set(),
    "moved": set(),
    "progress": {"tqdm"},
    "checks": {"numpy"},
    "arrays": {"jax", "scipy"},
    "sums": set(),
    "laws": set(),
    "approximations": set(),
    "distributions": {"numpyro"},
    "optimisers": {"optax"},
    "design": {"pandas"},
    "model": set(),
    "random_effects": set(),
    "fitting": set(),
    "regression.inference": set(),
    "regression.bayes": set(),
    "regression.results": set(),
    "regression.many": set(),
    "regression": set(),
    "plots": set(),
}
KEPT_TO_ONE_LAYER = {"formulaic": "design"}


def layer_of(module):
    return max((name for name in LAYERS if f"{module}.".startswith(f"comjax.{name}.")), key=len)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_the_layers():
    paths = set((ROOT / "comjax").rglob("*.py")) - {ROOT / "comjax" / "__init__.py"}
    assert len(paths) > len(LAYERS)
    for path in paths:
        layer = layer_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        below = list(LAYERS)[: list(LAYERS).index(layer) + 1]
        libraries = set(sys.stdlib_module_names).union(*(LAYERS[name] for name in below))
        libraries |= {name for name, owner in KEPT_TO_ONE_LAYER.items() if owner == layer}
        for module in imports(path):
            allowed = layer_of(module) in below if module.startswith("comjax") else module.split(".")[0] in libraries
            assert allowed, f"{path} imports {module}"


def test_only_the_families_know_which_family_it_is():
    for path in (
        x
        for name in ("model", "random_effects", "fitting", "regression")
        for x in (ROOT / "comjax" / name).rglob("*.py")
        if "families" not in x.parts
    ):
        assert not re.search(r"family\.(name|location|title|shape) (==|!=|in) ", path.read_text()), path
        assert not [module for module in imports(path) if module.startswith("comjax.sums.")], path


def test_no_folder_has_more_than_a_dozen_modules():
    folders = Counter(path.parent for path in (ROOT / "comjax").rglob("*.py") if path.stem != "__init__")
    assert max(folders.values()) <= 12, folders


def test_each_folders_name_occurs_once():
    assert Counter(path.parent.name for path in (ROOT / "comjax").rglob("__init__.py")).most_common(1)[0][1] == 1


def test_importing_changes_no_setting_and_starts_no_backend():
    code = """
import sys, jax, numpyro
before = dict(jax.config.values)
vars(jax.interpreters.batching).pop("primitive_batchers", None)  # a shim that JAX has marked for deletion
import comjax
assert "pandas" not in sys.modules
from comjax import *
assert "matplotlib" not in sys.modules and "arviz" not in sys.modules
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
print(jax.device_count("cpu"))
"""
    assert output_of(start_python("-c", code)).strip() == "3"


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"comjax\[plots\].*pip install matplotlib"):
        comjax.plots.residuals(None)


PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (comjax, comjax.approximations, comjax.plots)
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
}


def test_every_public_name_is_in_the_reference_and_has_an_example():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert [name for name in PUBLIC if name not in listed and name.rpartition(".")[0] not in listed] == []
    assert [name for name, value in PUBLIC.items() if ">>>" not in value.__doc__] == []


def test_every_public_name_has_its_source_where_it_says():
    for name, value in PUBLIC.items():
        assert value.__name__ in inspect.getsource(value), name
