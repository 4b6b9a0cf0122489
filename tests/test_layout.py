"""Imports run downward only."""

import re
from pathlib import Path

import adasafe

PUBLIC = {"prox", "rules", "losses", "plot", "_solution", "_term"}
LEVELS = [
    {"_jax"},
    PUBLIC,
    {"_method"},
    {"_linear", "_terms"},
    {"_api"},
    {"_stored", "estimators"},
    {"__init__"},
]


def level(name):
    return next(index for index, names in enumerate(LEVELS) if name in names)


def test_no_module_imports_from_above():
    root, checked = Path(adasafe.__file__).parent, 0
    for file in root.rglob("*.py"):
        own = level(file.relative_to(root).parts[0].removesuffix(".py"))
        for name in re.findall(r"^from adasafe(?:\.| import )(\w+)", file.read_text(), re.M):
            assert level(name) <= own, f"{file} imports {name}"
            checked += 1
    assert checked > 100
