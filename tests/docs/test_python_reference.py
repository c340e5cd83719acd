"""docs/python.md lists every public name and no other, and no public signature changes unnoticed.

The page holds autodoc's directives, which are read here without building the site.
"""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import nrr_torch as nrr
from nrr_torch import datasets, report

PAGE = Path(__file__).parents[2] / "docs/python.md"
SIGNATURES = Path(__file__).with_name("signatures.txt")
DIRECTIVE = re.compile(r"^\.\. \w+:: nrr_torch\.([\w.]+).*((?:\n +:.*)*)", re.MULTILINE)
# Every member of these is public. Of any other class, only those that the page names are.
WHOLLY_PUBLIC = ("Cohort", "Fit")


def methods_and_properties(owner):
    members = inspect.getmembers(owner, lambda x: inspect.isfunction(x) or isinstance(x, property))
    return {name: member for name, member in members if not name.startswith("_")}


def public_objects():
    """By name: what the package exports, the types that those return, and their members."""
    public = {name: getattr(nrr, name) for name in nrr.__all__}
    for module, prefix in ((report, "report"), (datasets, "datasets")):
        public |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    for owner in WHOLLY_PUBLIC:
        for name, member in methods_and_properties(public[owner]).items():
            public[f"{owner}.{name}"] = member
    for member in list(public.values()):
        function = member.fget if isinstance(member, property) else member
        if inspect.isfunction(function):
            returned = inspect.signature(function).return_annotation
            if getattr(returned, "__module__", "").startswith("nrr_torch"):
                public[returned.__name__] = returned
    return public


def listed_names(text):
    """The names that autodoc documents, given a page's text."""
    names = set()
    for name, options in DIRECTIVE.findall(text):
        names.add(name)
        members = re.search(r":members:(.*)", options)
        if members is None:
            continue
        chosen = re.findall(r"\w+", members[1])
        if not chosen:
            owner = getattr(nrr, name)
            inherits = ":inherited-members:" in options
            chosen = [x for x in methods_and_properties(owner) if inherits or x in vars(owner)]
        names |= {f"{name}.{member}" for member in chosen}
    return names


def faults(text):
    public = public_objects()
    listed = listed_names(text)
    found = [f"Add: {name}" for name in public.keys() - listed]
    for name in listed - public.keys():
        owner, _, member = name.rpartition(".")
        if owner not in public or member.startswith("_") or not hasattr(public[owner], member):
            found.append(f"Remove, since it is not public: {name}")
    return sorted(found)


def signatures():
    """A line for each public function, with its parameters and their defaults."""
    lines = []
    for name, member in public_objects().items():
        # Cohort is the one class that a user calls.
        if inspect.isfunction(member) or member is nrr.Cohort:
            parameters = inspect.signature(member).parameters.values()
            bare = [x.replace(annotation=x.empty) for x in parameters if x.name != "self"]
            lines.append(f"{name}{inspect.Signature(bare)}")
    return sorted(lines)


def test_the_page_lists_the_public_names_and_no_other():
    assert faults(PAGE.read_text("utf-8")) == []


def test_the_public_signatures_are_the_recorded_ones():
    """A program may rely on each line of signatures.txt. Edit one only if it would still run."""
    recorded = set(SIGNATURES.read_text("utf-8").splitlines())
    present = set(signatures())
    changes = [f"- {line}" for line in sorted(recorded - present)]
    changes += [f"+ {line}" for line in sorted(present - recorded)]
    if changes:
        pytest.fail("\n".join([f"The code differs from {SIGNATURES}:", *changes]), pytrace=False)


def test_every_public_name_has_a_docstring():
    """Autodoc would leave out a member that has none."""
    assert [name for name, member in public_objects().items() if not inspect.getdoc(member)] == []


def test_a_cohort_s_attributes_are_in_its_docstring():
    cohort = nrr.Cohort(np.ones((3, 4, 4)), {"x": [1, 2, 3]})
    entries = re.findall(r"^ +([\w, ]+):", inspect.getdoc(nrr.Cohort), re.MULTILINE)
    described = {name for entry in entries for name in entry.split(", ")}
    assert {name for name in vars(cohort) if not name.startswith("_")} <= described


@pytest.mark.parametrize(
    ("right", "wrong", "fault"),
    [
        (".. autofunction:: nrr_torch.resume\n", "", "Add: resume"),
        (".. autoclass:: nrr_torch.Prediction()\n", "", "Add: Prediction"),
        ("   :inherited-members:\n", "", "Add: Fit.fitted"),
        ("report.plot_trait", "report.style.plain", "not public: report.style.plain"),
        (":members: summary", ":members: summary, gone", "not public: Validation.gone"),
        (":members: traits", ":members: __post_init__", "not public: Settings.__post_init__"),
    ],
)
def test_a_missing_or_private_entry_is_named(right, wrong, fault):
    edited = PAGE.read_text("utf-8").replace(right, wrong)
    assert any(found.endswith(fault) for found in faults(edited))
