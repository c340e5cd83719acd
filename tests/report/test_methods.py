import re
from pathlib import Path

import numpy as np
import pytest

import nrr_torch as nrr
from nrr_torch.report.methods import methods
from nrr_torch.report.references import REFERENCES, cited_in
from tests import small

# Words that belong in a paragraph only if the case has that feature.
FEATURES = {
    "augmented": "Pólya-Gamma",
    "latent": "latent rank",
    "marginal": "generalised least squares",
    "gated": "only if its p-value",
    "counts": "log(1 + count)",
    "curve": "Gaussian process with a squared-exponential",
    "turning": "a curve turns",
    "levels": "sex as a categorical variable",
    "number": "a straight line in a numeric trait",
    "guarded": "set to zero with its probability",
    "t-tests": "it also had to pass its own t-test",
    "margin": "more errors than expected",
    "summed": "log(1 + sum)",
    "adjusted": "We adjusted for",
    "grouped": "from 9 groups (twin),",
    "constrained": "exchangeability blocks",
    "interaction": "difference of differences",
}
CASES = [
    ("binary", {"model": "paper", "trait": "age"}, "augmented latent curve turning number"),
    ("count", {"model": "calibrated", "trait": "sex"}, "latent gated margin counts summed levels"),
    (
        "continuous",
        {"model": "marginal", "trait": "age", "adjust": "sex", "group": "twin"},
        "marginal gated guarded t-tests curve turning levels number adjusted grouped constrained",
    ),
    (
        "binary",
        {"model": "marginal", "formula": "age * sex"},
        "marginal gated t-tests guarded number levels constrained interaction",
    ),
]


@pytest.mark.filterwarnings("ignore::nrr_torch.NrrWarning")
@pytest.mark.parametrize(("family", "options", "features"), CASES)
def test_the_methods_tell_of_what_was_done_and_of_nothing_else(family, options, features):
    order = np.arange(small.SUBJECTS)
    traits = {"age": small.ages(), "sex": np.array(["f", "m"])[order % 2], "twin": order // 2}
    cohort = nrr.Cohort(small.networks(), traits, family=family)
    text = methods(small.fit(cohort, backend="torch", warmup=2, draws=4, **options))
    assert {name for name, words in FEATURES.items() if words in text} == set(features.split())
    assert len(set(re.findall(r"\(([^()]*, \d{4})\)", text))) == len(cited_in(text)) >= 6


def test_groups_are_counted_in_their_own_noun_and_no_internal_constant_is_given():
    traits = {"age": small.ages(), "Family_ID": np.arange(small.SUBJECTS) // 2}
    cohort = nrr.Cohort(small.networks(), traits)
    text = methods(small.fit(cohort, model="marginal", group="Family_ID", backend="torch"))
    assert "We related 18 binary networks of 8 regions, from 9 families, to age" in text
    assert not re.search(r"decay|groups by|\d bands?|\d principal", text)


def test_each_reference_is_in_the_literature_page():
    page = (Path(__file__).parents[2] / "docs/literature.md").read_text("utf-8").replace("*", "")
    assert [whole for whole in REFERENCES.values() if whole not in page] == []
