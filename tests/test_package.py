"""The package as a whole: its doctests, imports, README example and metadata."""

import ast
import configparser
import doctest
import graphlib
import importlib
import inspect
import os
import re
import subprocess
import sys
import tomllib
from collections import defaultdict
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts[1:]): path
    for path in sorted((ROOT / "madcv_nb").rglob("*.py"))
}


def public_objects():
    """The name and value of every public function, class and method."""
    for path in ["madcv_nb", *(f"madcv_nb.{name}" for name in SOURCES if name[0] != "_")]:
        module = importlib.import_module(path)
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                for method, function in inspect.getmembers(value, inspect.isroutine):
                    home = getattr(function, "__module__", None) or ""
                    if method[0] != "_" and home.startswith("madcv_nb"):
                        yield f"{path}.{name}.{method}", function
            if inspect.isclass(value) or inspect.isroutine(inspect.unwrap(value)):
                yield f"{path}.{name}", value


def imported_by(path):
    """The package's modules that a file imports, inside its functions too."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            names = [origin, *(f"{origin}.{alias.name}" for alias in node.names)]
        else:
            continue
        yield from {name.removeprefix("madcv_nb.") for name in names} & SOURCES.keys()


def run_python(code, folder):
    """What the code prints in a new process."""
    env = os.environ | {"MPLBACKEND": "agg", "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_everything_public_has_a_doctest():
    objects, parser = dict(public_objects()), doctest.DocTestParser()
    assert {"madcv_nb.estimate", "madcv_nb.Estimate.confidence_interval"} <= objects.keys()
    assert not [
        name for name, value in objects.items() if not parser.get_examples(value.__doc__ or "")
    ]


def test_each_option_is_described_where_it_is_offered():
    """A reader who looks up one function should not be sent on to another."""
    for name, value in public_objects():
        assert not re.search(r"\bAs for `|are those of `", value.__doc__), name
        if name.count(".") == 1 and "Parameters\n" in value.__doc__:
            heads = re.findall(r"^\w[\w, ]*(?= :|$)", inspect.getdoc(value), re.MULTILINE)
            described = set(", ".join(heads).split(", "))
            assert not inspect.signature(value).parameters.keys() - described, name


def test_import_is_light(tmp_path):
    loaded = set(run_python("import sys, madcv_nb; print(*sys.modules)", tmp_path).split())
    assert "madcv_nb" in loaded
    assert not loaded & {"matplotlib", "nbdev"}


IMPORTS = {name: set(imported_by(path)) for name, path in SOURCES.items()}


@cache
def reached_from(name):
    return IMPORTS[name].union(*map(reached_from, IMPORTS[name]))


def test_imports_point_one_way():
    """A folder imports only from itself and those above it in the table for contributors."""
    graphlib.TopologicalSorter(IMPORTS).prepare()  # a cycle raises, and is named
    page = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    layers = re.findall(r"^\| `(_\w+)` \|", page, re.MULTILINE)
    rank = {name: layers.index(name.split(".")[0]) for name in SOURCES if "." in name}
    assert len(layers) == len(set(rank.values()))
    assert not [(a, b) for a in rank for b in IMPORTS[a] & rank.keys() if rank[b] > rank[a]]


def test_one_name_means_one_thing():
    """The experiments all have the same parts, and `reference` names a second form of a thing."""
    homes = defaultdict(set)
    for module, path in SOURCES.items():
        if "." in module and not module.startswith("_paper"):
            for node in ast.parse(path.read_text(encoding="utf-8")).body:
                targets = getattr(node, "targets", [getattr(node, "target", ast.Pass())])
                names = [n.id for t in targets for n in ast.walk(t) if isinstance(n, ast.Name)]
                defined = isinstance(node, ast.FunctionDef | ast.ClassDef)
                for name in [node.name] if defined else names:
                    homes[name].add(module)
    assert homes["train"] == {"_fit.train"} and homes["FOLDS"] == {"_run.sample"}
    assert not {name: each for name, each in homes.items() if len(each) > 1 and name[0] != "_"}


def test_the_reference_is_independent_of_the_library():
    """It may take in a module that a chapter exports, if that too stands alone."""
    for name in IMPORTS["reference"]:
        assert not IMPORTS[name]
        assert re.search(r"File to edit: \S*nbs/\d\d_", SOURCES[name].read_text(encoding="utf-8"))


def test_the_papers_estimator_needs_no_model_selection():
    assert "_controls.regression_series" in IMPORTS["_fit.paper"]
    assert not reached_from("_fit.paper") & {"_fit.search", "_fit.solve", "_fit.catalogue"}


def test_no_experiment_imports_another():
    experiments = IMPORTS["models"] - {"_paper.shared"}
    assert len(experiments) == 5
    assert not [name for name in experiments if reached_from(name) & experiments]


def test_only_the_chains_ask_what_kind_a_chain_is():
    asks = re.compile(r"isinstance\(.*\b(Diffusion|ULA|MALA|RWM|Chain|\w+Transition)\b")
    texts = {name: path.read_text(encoding="utf-8") for name, path in SOURCES.items()}
    assert not [name for name in texts if asks.search(texts[name]) and "_chains" not in name]


@pytest.mark.slow
def test_readme_example_runs(tmp_path):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"^```python\n(.*?)^```", readme, re.MULTILINE | re.DOTALL)
    assert example, "README.md has no Python example"
    assert "±" in run_python(example[1], tmp_path)


def test_metadata_agrees_with_settings():
    parser = configparser.ConfigParser()
    parser.read(ROOT / "settings.ini", encoding="utf-8")
    settings = parser["DEFAULT"]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert project["name"] == settings["lib_name"]
    assert project["description"] == settings["description"]
    assert "version" in project["dynamic"]

    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8").splitlines()
    assert f"title: {settings['lib_name']}" in citation
    assert f'abstract: "{settings["description"]}"' in citation


def test_api_reference_is_complete():
    page = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/api/*.rst"))
    listed = set(re.findall(r"^\.\. auto\w+:: ([\w.]+)", page, re.MULTILINE))
    submodules = {f"madcv_nb.{name}" for name in SOURCES if name[0] != "_"}
    assert not {*importlib.import_module("madcv_nb").__all__, *submodules} - listed


def test_the_compiler_is_reached_only_through_its_face():
    outside = [name for name in SOURCES if not name.startswith("_compile")]
    used = {each for name in outside for each in IMPORTS[name] if each.startswith("_compile")}
    assert used == {"_compile.face"}
