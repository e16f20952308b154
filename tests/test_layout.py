"""Imports run one way, as the table in `docs/development.md` lists the folders."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxcredit"
TABLE = (ROOT / "docs/development.md").read_text("utf-8").partition("## Layout")[2]
LAYERS = re.findall(r"^\| `(\w+)/` \|", TABLE.partition("\n## ")[0], re.MULTILINE)


def imported(folder):
    """The library's modules that the folder's files import, inside functions too."""
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path.name} has a relative import"
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


def test_the_table_lists_every_folder_and_no_module_lies_loose():
    assert sorted(LAYERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py"}


@pytest.mark.parametrize("folder", LAYERS[:-1])
def test_a_folder_imports_only_from_those_above_it(folder):
    """The last one is the command, which is built on the public names."""
    allowed = [["jaxcredit", name] for name in LAYERS[: LAYERS.index(folder) + 1]]
    own = [(file, name) for file, name in imported(folder) if name.startswith("jaxcredit")]
    assert own and not [(file, name) for file, name in own if name.split(".")[:2] not in allowed]


@pytest.mark.parametrize("family", [p.parent.name for p in PACKAGE.glob("methods/*/__init__.py")])
def test_a_family_of_methods_imports_only_what_all_share(family):
    own = [
        name for _, name in imported(f"methods/{family}") if name.startswith("jaxcredit.methods")
    ]
    assert {name.split(".")[2] for name in own} <= {family, "solve", "laws"}


@pytest.mark.parametrize("folder", ["draws", "methods"])
def test_no_method_knows_a_kind_of_loss_or_a_model(folder):
    names = {name.rpartition(".")[2] for _, name in imported(folder)}
    kinds = {"Bernoulli", "Poisson", "RandomSeverity", "RandomLGD", "Family"}
    kinds |= {"OrderedOutcomes", "OrderedRandomLGD", "Links", "LinkedFactors", "CustomFactors"}
    kinds |= {"features", "is_plain", "is_signed", "is_netted"}
    models = {
        "Copula",
        "CopulaFactors",
        "GammaFactors",
        "PoissonFactors",
        "CreditRiskPlus",
        "Model",
    }
    assert not names & (kinds | models)
