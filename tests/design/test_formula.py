import numpy as np
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.design.describe import explanation
from nrr_torch.design.formula import written
from nrr_torch.design.parser import parse
from nrr_torch.design.settings import Settings
from nrr_torch.design.variables import read_variable
from nrr_torch.models import choose_model
from tests.design.studies import cohort, problem, traits

pytestmark = pytest.mark.filterwarnings("ignore:This fit treats scans")


@pytest.mark.parametrize(
    ("text", "terms", "random"),
    [
        ("y ~ 1 + s(a)*b + (a | g)", "s(a), b, s(a):b", "(1 + a | g)"),
        ("~ (a + b) * c + b:c", "a, b, c, a:c, b:c", ""),
        ("a:b + b + a + b:a", "b, a, a:b", ""),
        ("s(within(a)) + between(a) + (1|f/g)", "s(within(a)), between(a)", "(1 | f/g)"),
        ("mean fd * Age.at.scan", "mean fd, Age.at.scan, mean fd:Age.at.scan", ""),
        ("`a (y)` + 'b-c' + (1 | \"my id\")", "a (y), b-c", "(1 | my id)"),
    ],
)
def test_a_formula_expands_as_in_r(text, terms, random):
    formula = parse(text)
    assert ", ".join(map(written, formula.terms)) == terms
    assert " + ".join(map(str, formula.random)) == random


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(agee) * dx", "no trait 'agee'. Did you mean 'age'"),
        ("age + (1 | subjct)", "Did you mean 'subject'"),
        ("relevel(dx, ref = contrl)", "no level of dx 'contrl'. Did you mean 'control'"),
        ("relevel(dx, control) * age + relevel(dx, patient)", "two reference levels"),
        ("age + (1 + dx | subject)", r"\(1 \+ dx \| subject\) .* dx never varies within a subject"),
        ("within(size) + (1 | subject)", r"within\(size\) .* never varies within a subject"),
        ("age + I(age^2)", r"For a curve write s\(x\)"),
        ("poly(age, 2)", r"For a curve write s\(x\)"),
        ("C(dx)", r"For levels write factor\(x\)"),
        ("within(age)", r"within\(age\) needs to know whose"),
        ("age + within(age) + (1 | subject)", r"within\(age\) is a part of 'age'"),
        ("within(dx) + (1 | subject)", r"within\(dx\) needs numbers"),
        ("s(dx)", r"s\(dx\) needs numbers"),
        (
            "age + (1 | visit/subject)",
            r"\(1 \| visit/subject\) are crossed, not nested: subject s0",
        ),
        ("age + (1 | subject) + (1 | visit)", "crossed, not nested"),
        ("age + (1 | subject/family)", "Write family/subject"),
        ("age + subject + (1 | subject)", "'subject' is both a term and a group"),
        ("arm * wave", "arm:wave has an empty cell: no subject has arm 'a' and wave 'late'"),
        ("dose * dx", "dose:dx needs a slope for dx 'control', but dose is 0"),
        ("age * dx + slope", "'age:dx' follows from .*'slope'"),
        ("age + months", "'age' follows from 'months'"),
        ("age:dx", r"age:dx needs the main effect age beside it. Write age \* dx"),
        ("age + dx + s(age):dx", r"needs the main effect s\(age\)"),
        ("age + s(age)", r"both age and s\(age\)"),
        ("age * dx * arm", "age:dx:arm joins three variables"),
        ("age * age", "has age twice"),
        ("dx ~ age", "the networks are always the response"),
        ("(1 | subject)", "no term to test"),
        ("age - 1", "cannot have '-' after 'age'"),
        ("age + (0 + age | subject)", "cannot have '0'"),
        ("age + (age || subject)", "Write one bar"),
        ("age + (age:dx | subject)", "age:dx cannot be a random slope"),
        ("age | subject", "brackets of its own"),
        ("age^2", r"write s\(x\)"),
        ("s(age, by = dx)", r"write s\(x\) \* group"),
        ("log(age)", "cannot have 'log' at its start. The functions are"),
        ("within(s(age))", "cannot take another function"),
        ("s(age", "ends too soon"),
        ("`age", "quote is not closed"),
        ("(" * 999 + "age", "too deeply"),
        (["age"], "formula takes text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_faulty_formula_gets_an_error_that_names_the_term(formula, message):
    table = traits()
    patient = table["dx"] == "patient"
    table = table.assign(
        size=table["family"] / 10,
        months=12 * table["age"],
        dose=patient * table["fd"],
        slope=patient * table["age"],
        wave=np.where((table["arm"] != "a") & patient, "late", "early"),
    )
    with pytest.raises(nrr.NrrError, match=message):
        problem(formula, cohort(table))


def test_a_cell_whose_networks_have_no_observed_edge_is_empty():
    table = traits()
    networks = cohort().networks.numpy().copy()
    networks[(table["dx"] == "patient") & (table["visit"] == "third")] = np.nan
    with pytest.raises(nrr.NrrError, match="empty cell: no subject has visit 'third' and dx 'pat"):
        problem("visit * dx", nrr.Cohort(networks, table))


def test_a_group_joins_the_random_terms_of_a_formula():
    made = problem("age + (1 | family)", group="subject")
    assert [each.name for each in made.groupings] == ["family", "subject"]


def test_a_formula_is_never_run(tmp_path):
    with pytest.raises(nrr.NrrError, match="The functions are"):
        problem(f"age + open('{tmp_path / 'made'}', 'w')")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trait": "dx"}, "Put 'dx' in it"),
        ({"adjust": "age"}, "both in the formula and in adjust"),
        ({"model": "paper"}, "takes no formula"),
        ({"model": "calibrated"}, r"cannot fit the random slope in \(1 \+ age \| subject\)"),
        ({"rank": 2}, "cannot fit the random slope"),
    ],
)
def test_keywords_that_contradict_the_formula_are_refused(options, message):
    with pytest.raises(nrr.NrrError, match=message):
        nrr.fit(cohort(), formula="age + (1 + age | subject)", **options)


def test_only_random_terms_beyond_an_intercept_choose_the_marginal_model_for_binary_edges():
    binary = cohort(binary=True)
    assert choose_model({"formula": "age * dx + (1 | subject)"}, binary)[0] == "calibrated"
    assert choose_model({"formula": "age + (1 | subject)", "group": "family"}, binary) == (
        "marginal",
        "since only it can fit the nested groups in (1 | subject) + (1 | family)",
    )


def test_the_sentences_count_the_subjects_and_scans_behind_each_term():
    table = traits()
    age, dx, joint, *rest = explanation(
        problem("s(age) * relevel(dx, patient) + (1 + age | subject)", adjust="mean fd")
    )
    patients = f"patient ({(table['dx'] == 'patient').sum()} scans of 20 subjects)"
    assert "smooth curve, averaged over the cohort's dx" in age
    assert f"{len(table)} scans of 60 subjects" in age
    assert patients in dx and "The reference is patient" in dx
    assert patients in joint and "in control, less the same in patient" in joint
    assert rest == [
        "Each term is adjusted for the others and mean fd.",
        "Each subject has its own intercept and slope for age.",
    ]


def test_a_trait_that_is_not_given_is_distributed_as_in_the_cohort():
    design = problem("s(age) * arm + fd * dx", adjust="visit").design
    ages = torch.tensor([10.0, 20.0]).double()
    found = design.at({"age": ages})
    for age, mean, spread in zip(ages, found.mean, found.spread, strict=True):
        everyone = {name: trait.values for name, trait in design.by_name.items()}
        each = design.at(everyone | {"age": age.expand(len(everyone["age"]))}).mean
        torch.testing.assert_close(mean, each.mean(0))
        torch.testing.assert_close(spread @ spread.T, each.T.cov(correction=0))


def test_curves_of_levels_with_two_values_each_differ_only_in_slope():
    table = traits()
    table.loc[table["dx"] == "patient", "age"] = 10.0 + 5 * (table["visit"] == "first")
    made = problem("s(age) * dx", cohort(table))
    assert len(made.design.term("age:dx").functions()) == 1
    assert "only slopes may differ" in explanation(made)[2]


def test_a_number_as_the_reference_counts_the_levels_as_in_r_unless_it_names_one():
    def reference(levels, text):
        cohort = nrr.Cohort(np.zeros((3, 2, 2)), {"x": levels})
        settings = Settings(formula=f"relevel(x, ref = {text})")
        return read_variable(cohort, settings, settings.parsed.variables[0], []).levels[0]

    assert reference(["a", "b", "c"], "2") == "b"
    assert reference([1, 2, 3], "2") == reference([0, 1, 2], "'2'") == "2"
    with pytest.warns(nrr.NrrWarning, match="R would count the levels, and take 1"):
        assert reference([0, 1, 2], "2") == "2"
