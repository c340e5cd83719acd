"""A fit takes a published cohort for what it is, and says all that `nrr inspect` would."""

import warnings

import numpy as np
import pandas as pd
import pytest

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.cohort.atlas_fit import atlas_fits
from nrr_torch.design.settings import Settings
from nrr_torch.report.methods import methods
from nrr_torch.run.prepare import pose

pytestmark = pytest.mark.filterwarnings("error::nrr_torch.NrrWarning")
QUICK = {"chains": 2, "warmup": 50, "draws": 100, "threads": 1, "progress": False}


def symmetric(values):
    upper = np.triu(values, 1)
    return upper + upper.swapaxes(1, 2)


def posed(cohort, **options):
    return pose(cohort, Settings(model="marginal", backend="torch", **options))


def sites(header, by_site=None, seed=0):
    """Sixteen sites with their own levels. Diagnosis follows the site, and has no effect."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(1, 17), 10)
    level = rng.normal(size=17) if by_site is None else by_site(np.arange(17))
    stack = symmetric(rng.normal(size=(160, 8, 8)) + level[site, None, None])
    diagnosis = np.where(rng.normal(size=160) < level[site] - level.mean(), "patient", "control")
    return nrr.Cohort(stack, {"diagnosis": diagnosis, header: site})


def test_numbered_sites_are_levels():
    with pytest.warns(nrr.NrrWarning, match="names of 16 levels"):
        problem = posed(sites("scanner_id"), trait="diagnosis", adjust="scanner_id")
    assert len(problem.design.by_name["scanner_id"].levels) == 16
    assert not posed(sites("site"), formula="diagnosis + s(site)").design.by_name["site"].levels
    with pytest.warns(nrr.NrrWarning), pytest.raises(nrr.NrrError, match="--adjust site"):
        posed(sites("site"), formula="diagnosis + site")


def test_sites_under_any_name_show_in_the_edges_and_a_smooth_confound_does_not():
    """False alarms: under 1 in 1,000 for each smooth confound."""
    with pytest.warns(nrr.NrrWarning, match="--categorical ort"):
        posed(sites("ort"), trait="diagnosis", adjust="ort")
    posed(sites("ort"), trait="diagnosis", adjust="ort", categorical="ort")
    for seed in range(3):
        posed(sites("years", lambda x: np.sin(x / 5), seed), trait="diagnosis", adjust="years")


def spatial(subjects=20):
    """Edges fall with distance."""
    rng = np.random.default_rng(0)
    regions = pd.DataFrame(rng.uniform(-60, 60, (30, 3)), columns=list("xyz"))
    regions["network"] = np.where(regions["x"] > 0, "a", "b")
    distance = np.linalg.norm(
        regions.iloc[:, :3].to_numpy()[:, None] - regions.iloc[:, :3].to_numpy(), axis=2
    )
    stack = symmetric(np.exp(-distance / 60) + rng.normal(0, 0.05, (subjects, 30, 30)))
    return stack, {"age": rng.normal(size=subjects)}, regions


def test_a_region_table_in_another_order_is_warned_of():
    stack, traits, regions = spatial()
    cohort = nrr.Cohort(stack, traits, regions=regions)
    posed(cohort)
    assert atlas_fits(cohort)[0].correlation > 0.95
    with pytest.warns(nrr.NrrWarning, match="may be in another order"):
        posed(nrr.Cohort(stack, traits, regions=regions[::-1]))
    stray = regions["x"].idxmax()
    regions.loc[stray, "network"] = "b"
    strays = atlas_fits(nrr.Cohort(stack, traits, regions=regions))[1].strays
    assert next(iter(strays.items())) == (str(stray), "a")


def test_an_unusual_scan_is_warned_of_until_it_is_excluded():
    stack, traits, _ = spatial()
    stack[7] *= 10
    with pytest.warns(nrr.NrrWarning, match=r"1 unusual network: 7 \(mean absolute weight"):
        posed(nrr.load(stack, traits))
    posed(nrr.load(stack, traits, exclude="7"))


@pytest.mark.parametrize("value", [0, 1, 0.5])
def test_a_cohort_in_which_no_edge_varies_is_refused(value):
    with pytest.raises(nrr.NrrError, match="same network"):
        posed(nrr.Cohort(np.full((20, 5, 5), value), {"age": range(20)}))


def fibres():
    """Fractional weights over four orders of size. Region 0's grow by a factor with age."""
    rng = np.random.default_rng(0)
    age = rng.normal(size=80)
    logs = rng.normal(4, 2, (10, 10)) + rng.normal(0, 0.4, (80, 10, 10))
    logs[:, 0] += 0.3 * age[:, None]
    return symmetric(np.exp(logs)), {"age": age}


def fitted(cohort, **options):
    with warnings.catch_warnings(action="ignore"):
        fit = nrr.fit(cohort, **QUICK, **options)
        return fit, fit.trends()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e-5])
def test_fractional_fibre_weights_give_the_ratios_of_their_rounded_counts(scale, tmp_path):
    stack, traits = fibres()
    cohort = nrr.Cohort(scale * stack, traits)
    with pytest.warns(nrr.NrrWarning, match="--no-log"):
        posed(cohort)
    assert not posed(cohort, log=False).family.logged
    fit, edges = fitted(cohort, out=tmp_path)
    _, of_counts = fitted(nrr.Cohort(stack.round(), traits))
    changing = edges["target"] == 0
    assert edges["found"][changing].sum() >= 8 and edges["found"][~changing].sum() <= 1
    strong = changing & (of_counts["at_p10"] > 100)
    np.testing.assert_allclose(edges["ratio"][strong], of_counts["ratio"][strong], rtol=0.1)
    np.testing.assert_allclose(
        edges["at_p90"][strong] / scale, of_counts["at_p90"][strong], rtol=0.1
    )
    assert "log(1 + weight" in methods(fit)
    with warnings.catch_warnings(action="ignore"):
        pd.testing.assert_frame_equal(nrr.open_run(tmp_path).trends(), edges)


def test_other_weights_stay_on_their_own_scale():
    stack, traits, _ = spatial()
    assert not posed(nrr.Cohort(np.abs(stack), traits)).family.logged
    with pytest.raises(nrr.NrrError, match="never negative"):
        posed(nrr.Cohort(stack - 0.5, traits), log=True)


@pytest.mark.slow
def test_pairs_that_are_left_out_are_in_no_test_and_no_count(tmp_path, capsys):
    stack, traits, _ = spatial(60)
    weak = stack.mean(0) < np.quantile(stack.mean(0), 0.6)
    changed = stack + 0.03 * traits["age"][:, None, None] * weak
    tables = []
    for name, values in {"plain": stack, "changed": changed}.items():
        np.save(tmp_path / "nets.npy", values)
        pd.DataFrame(traits).to_csv(tmp_path / "traits.csv", index=False)
        command = f"fit {tmp_path}/nets.npy --traits {tmp_path}/traits.csv --keep 0.2 --threads 1"
        with warnings.catch_warnings(action="ignore"):
            assert main([*command.split(), "--draws", "50", "--out", str(tmp_path / name)]) == 0
        assert " of 87 edges" in capsys.readouterr().out
        tables.append([(tmp_path / name / f"{x}.csv").read_text() for x in ("edges", "omnibus")])
    assert tables[0] == tables[1]
    assert "Only the 87 pairs" in (tmp_path / "changed/report.html").read_text("utf-8")
    assert "Only the 87 pairs" in nrr.open_run(tmp_path / "changed").cohort.preparation[0]
