"""Any cohort, written in any layout and any order, reads back the same."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nrr_torch as nrr
from tests.io.writers import FILE_EACH, ONE_FILE, networks, write_all, write_one

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

seeded = settings(max_examples=8, derandomize=True, deadline=None, database=None)
cohorts = st.fixed_dictionaries(
    {
        "subjects": st.integers(2, 7),
        "regions": st.integers(4, 13),
        "family": st.sampled_from(["binary", "count", "continuous"]),
        "seed": st.integers(0, 10**6),
        "directed": st.booleans(),
    }
)


def make(layout, plan):
    half = layout.startswith(("upper", "lower", "vector"))
    plan = {**plan, "directed": plan["directed"] and not half}
    rng = np.random.default_rng(plan["seed"])
    ids = [f"sub-{number}" for number in rng.choice(200, plan["subjects"], replace=False)]
    labels = [f"area {number}" for number in rng.permutation(plan["regions"])]
    traits = pd.DataFrame({"participant_id": ids, "place": range(len(ids))})
    return networks(**plan), ids, labels, traits, plan["directed"], rng


def check(cohort, stack, ids, labels, plan):
    places = cohort.traits["place"].tolist()
    assert list(cohort.traits.index) == [ids[place] for place in places]
    assert sorted(places) == list(range(len(ids)))
    order = [labels.index(name) for name in cohort.regions["name"]]
    assert sorted(order) == list(range(len(labels)))
    np.testing.assert_array_equal(cohort.networks, stack[np.ix_(places, order, order)])
    assert cohort.family == plan["family"]


def direction(stack, directed):
    return {"directed": True} if directed and (stack != stack.transpose(0, 2, 1)).any() else {}


@pytest.mark.parametrize("layout", FILE_EACH)
@seeded
@given(plan=cohorts)
def test_a_file_for_each_subject_reads_back(layout, plan):
    stack, ids, labels, traits, directed, rng = make(layout, plan)
    options = {"vector_order": "upper"} if layout == "vector.npy" else direction(stack, directed)
    with tempfile.TemporaryDirectory() as name:
        paths = [Path(name, f"{subject}_net.{layout}") for subject in ids]
        for path, matrix in zip(paths, stack, strict=True):
            write_one(layout, path, matrix, labels, directed, rng)
        shuffled = traits.iloc[rng.permutation(len(ids))]
        source = [name, f"{name}/*_net.*", list(rng.permutation(paths))][rng.integers(3)]
        cohort = nrr.load(source, shuffled, labels, **options)
    check(cohort, stack, ids, labels, plan)
    assert list(cohort.traits.index) == sorted(ids, key=lambda subject: int(subject[4:]))


@pytest.mark.parametrize("layout", ONE_FILE)
@seeded
@given(plan=cohorts)
def test_one_file_for_the_cohort_reads_back(layout, plan):
    stack, ids, labels, traits, directed, rng = make(layout, plan)
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, layout)
        options = write_all(layout, path, stack, ids, labels)
        if "by_position" not in options:
            traits = traits.iloc[rng.permutation(len(ids))]
        cohort = nrr.load(path, traits, labels, **options, **direction(stack, directed))
    check(cohort, stack, ids, labels, plan)
