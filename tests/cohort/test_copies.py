import numpy as np
import pytest

import nrr_torch as nrr
from nrr_torch.cohort.copies import find_copies
from tests import small


def weighted(**traits):
    """Network 7 repeats network 2, down to an unobserved edge and the sign of a zero."""
    networks = np.random.default_rng(0).normal(size=(24, 6, 6))
    networks[2, 0, 1], networks[2, 0, 2] = np.nan, 0.0
    networks[7] = networks[2]
    networks[7, 0, 2] = -0.0
    return nrr.Cohort(networks, {"x": np.arange(24.0), **traits})


def test_a_copy_stops_a_fit_and_is_named():
    cohort = weighted()
    first, second = cohort.traits.index[[2, 7]]
    with pytest.raises(nrr.NrrError, match=f"exact copies of another: {second} repeats {first}"):
        small.fit(cohort)


def test_a_copy_is_refused_across_groups_and_only_warned_of_within_one():
    with pytest.raises(nrr.NrrError, match="exact copies"):
        small.fit(weighted(who=np.arange(24) // 2), trait="x", group="who", model="marginal")
    with pytest.warns(nrr.NrrWarning, match="exact copies of another in their group"):
        small.fit(weighted(who=np.arange(24) % 5), trait="x", group="who", model="marginal")


def test_binary_networks_are_copies_only_if_chance_would_not_make_them_equal():
    def copies(regions):
        networks = np.random.default_rng(0).random((200, regions, regions)) < 0.3
        networks[1], networks[2:4] = networks[0], False
        return find_copies(nrr.Cohort(networks, {"x": np.arange(200)}))

    assert copies(3) == []
    assert copies(12) == [(0, 1)]
