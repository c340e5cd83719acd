"""The methods paragraph and the settings."""

from collections.abc import Iterator
from dataclasses import asdict
from importlib import metadata

from nrr_torch.design import describe
from nrr_torch.design.basis import Basis
from nrr_torch.design.problem import Problem, Scale
from nrr_torch.design.spline import SplineBasis
from nrr_torch.errors import counted
from nrr_torch.permutation.edges import edge_permutations
from nrr_torch.permutation.subnetworks import subnetwork_permutations
from nrr_torch.report.wording import effect_meaning, joined
from nrr_torch.results.effects import minimum_effects
from nrr_torch.results.findings import FDR, LIST_MARGIN
from nrr_torch.results.results import Results, analysis_of
from nrr_torch.results.subnetworks import THRESHOLD
from nrr_torch.results.widening import CONFIDENCE

# The forms in which a variable may be fitted.
_CATEGORICAL = "a categorical variable"
_LINE = "a straight line"
_CURVE = "a smooth curve, from a Gaussian process with a squared-exponential kernel"
_SPLINE = "a natural cubic spline"


def software() -> str:
    """The package's name, and its version if it is installed."""
    try:
        return f"nrr-torch {metadata.version('nrr-torch')}"
    except metadata.PackageNotFoundError:
        return "nrr-torch"


def methods(fit: Results) -> str:
    """A paragraph for a paper's methods section."""
    problem = analysis_of(fit).problem
    of_model = analysis_of(fit).posterior.model.methods()
    sentences = [
        _opening(problem),
        *problem.cohort.preparation,
        *_design(problem),
        problem.family.words.transform,
        *of_model.sentences,
        *_held_out(problem),
        *_sampling(fit, of_model.sampler),
        *_effects(fit),
        *_findings(fit),
        *_permutations(fit),
    ]
    return " ".join(sentence for sentence in sentences if sentence)


def _opening(problem: Problem) -> str:
    cohort = problem.cohort
    kind = problem.family.words.networks
    if cohort.directed:
        kind = f"directed {kind}"
    networks = f"{len(cohort):,} {kind} networks of {len(cohort.regions):,} regions"
    groups = [describe.group_count(problem, level, level.count) for level in problem.groupings]
    if groups:
        networks += f", from {' in '.join(reversed(groups))},"
    traits = joined([trait.name for trait in problem.design.traits])
    return (
        f"We related {networks} to {traits} by Bayesian network-response regression "
        f"(Wang et al., 2017), using {software()}."
    )


def _design(problem: Problem) -> Iterator[str]:
    if problem.settings.adjust:
        yield f"We adjusted for {joined(problem.settings.adjust)}."
    clauses = []
    for form, names in _variables_by_form(problem).items():
        if len(names) == 1:
            clauses.append(f"{names[0]} as {form}")
        elif names:
            clauses.append(f"{joined(names)} each as {form}")
    yield f"We fitted {'; '.join(clauses)}."
    yield describe.methods(problem)
    if problem.settings.formula:
        yield from describe.random_sentences(problem)


def _variables_by_form(problem: Problem) -> dict[str, list[str]]:
    """The variables of the main effects, under the form in which each is fitted."""
    forms: dict[str, list[str]] = {_CATEGORICAL: [], _LINE: [], _CURVE: [], _SPLINE: []}
    main_effects = [term.factors[0] for term in problem.design.terms if len(term.factors) == 1]
    for term in main_effects:
        if isinstance(term.basis, Basis) and term.orders.any():
            forms[_CURVE].append(term.name)
        elif isinstance(term.basis, SplineBasis):
            forms[_SPLINE].append(f"{term.name} ({len(term.orders)} degrees of freedom)")
        elif term.trait.levels:
            forms[_CATEGORICAL].append(term.name)
        else:
            forms[_LINE].append(term.name)
    return forms


def _held_out(problem: Problem) -> Iterator[str]:
    if problem.held_out is not None and problem.held_out.any():
        yield f"We held out {counted(int(problem.held_out.sum()), 'observed edge')} from the fit."


def _sampling(fit: Results, sampler: str) -> Iterator[str]:
    chains, draws = analysis_of(fit).posterior.shape
    warmup = fit.settings.warmup or 0
    thin = fit.settings.thin or 1
    spacing = "sweep" if thin == 1 else counted(thin, "sweep")
    yield (
        f"We ran {counted(chains, 'chain')} of {sampler}, dropped "
        f"{counted(warmup, 'warm-up sweep')}, and kept {counted(draws, 'draw')} a chain, one every "
        f"{spacing}."
    )
    yield (
        "Convergence was judged by rank-normalised split R-hat and bulk effective sample size "
        "(Vehtari et al., 2021)."
    )
    diagnostics = fit.diagnostics()
    if diagnostics.converged:
        yield str(diagnostics).replace("Converged:", "The chains converged:")
    else:
        yield f"The run did not pass these checks. {' '.join(diagnostics.problems)}"


def _effects(fit: Results) -> Iterator[str]:
    problem = analysis_of(fit).problem
    subject = "a new subject"
    if len(problem.design.terms) > 1:
        subject += ", with the other variables distributed as in the cohort"
    yield f"An effect is {effect_meaning(fit)}, for {subject}."

    means = "each region's edges"
    groupings = list(problem.blocks.table["grouping"].unique())
    if groupings:
        means += f" and of each block of edges, with regions grouped by {joined(groupings, 'or')}"
    yield f"We estimated it for each edge, and for the mean of {means}."
    yield (
        "We give posterior means and 95% highest-density intervals, and standardise an effect by "
        "the residual standard deviation among subjects."
    )
    if analysis_of(fit).posterior.model.gated:
        yield (
            "Since shrinkage understates rare effects, each interval was extended away from zero "
            f"to its own one-sided {CONFIDENCE:.0%} confidence bounds by least squares "
            "(compare Pratt, 1961)."
        )


def _findings(fit: Results) -> Iterator[str]:
    problem = analysis_of(fit).problem
    # In a typical edge's sds, which a reader can picture.
    minimum = minimum_effects(Scale(spread=1.0))
    may_turn = any(term.orders.any() for term in problem.design.of_interest)
    or_turns = ", or that a curve turns by as much" if may_turn else ""
    yield (
        f"A finding is the claim that an effect exceeds {minimum.of_edge:.0%} of a typical edge's "
        f"standard deviation in one direction{or_turns} "
        f"({minimum.of_mean:.1%} for a mean of edges)."
    )
    scope = "level and contrast" if len(problem.contrasts) > 1 else "level"
    yield (
        "Claims were accepted in order of their posterior error probability, while that was at "
        f"most {2 * FDR:g} and the expected false discovery rate at most {FDR:.0%} "
        f"(Newton et al., 2004), separately for each {scope}."
    )
    unless_turn = ", unless it was a turn" if may_turn else ""
    yield f"A finding's interval also had to exclude zero{unless_turn}."
    if analysis_of(fit).posterior.model.needs_t_tests():
        yield (
            "With so few residuals, it also had to pass its own t-test at that false discovery "
            "rate (Benjamini and Hochberg, 1995)."
        )
    elif analysis_of(fit).posterior.model.gated:
        yield (
            "A finding also had to pass its own t-test at that rate (Benjamini and Hochberg, "
            f"1995), unless its list kept the rate with {LIST_MARGIN:g} more errors than expected."
        )
    if problem.family.logged:
        yield (
            "The change in a sum of counts was estimated by least squares on log(1 + sum), with a "
            "robust interval."
        )


def _permutations(fit: Results) -> Iterator[str]:
    analysis = analysis_of(fit)
    problem = analysis.problem
    test = analysis.omnibus_tests[0]
    tested = "each term" if len(problem.design.of_interest) > 1 else test.trait
    gate = f"; findings were reported only if its p-value was at most {FDR:g}" if test.gated else ""
    yield (
        f"An omnibus test of {tested} on the whole network used {test.permutations:,} "
        f"permutations{gate}."
    )
    yield (
        "It combined four statistics of the decorrelated edges: two sums of cross-products between "
        "subjects (Chen and Qin, 2010), the excess of the strong edges, and the strongest edge. "
        "Each was ranked among the permutations, and a harmonic mean of those ranks was judged "
        "by the same permutations."
    )

    has_numeric_trait = any(not contrast.levels for contrast in analysis.contrasts)
    for_a_line = ", for a straight line in a numeric trait," if has_numeric_trait else ""
    permutations = subnetwork_permutations(len(problem.cohort), len(problem.blocks.cell))
    yield (
        "Subnetworks were found by the network-based statistic (Zalesky et al., 2010): components "
        f"of edges whose least-squares t{for_a_line} passed {THRESHOLD} in one direction were "
        f"judged by their extent, two-sided, against {permutations:,} permutations of the "
        "residuals (Freedman and Lane, 1983)."
    )
    permutations = edge_permutations(len(problem.cohort), len(problem.blocks.cell))
    yield (
        f"Permutation p-values of single edges and of means come from {permutations:,} "
        "permutations, with a step-down adjustment for the familywise error rate (Westfall and "
        "Young, 1993)."
    )

    allowed_for = []
    if len(problem.design.terms) > 1:
        allowed_for.append("the other variables")
    if problem.groupings:
        allowed_for.append(f"scans of the same {problem.groupings[0].name}")
    if allowed_for:
        yield f"Permutations allowed for {joined(allowed_for)}, by exchangeability blocks."
    yield (
        "Each test was also made by flipping the residuals' signs, which allows for unequal "
        "variances (Winkler et al., 2014). The larger p-value was taken, or that of the flips "
        "where subjects could not be exchanged."
    )


def settings_used(fit: Results) -> list[tuple[str, str]]:
    """Each keyword of `nrr.fit` that has a value, and that value as text."""
    settings = asdict(fit.settings)
    if fit.settings.rank is None:
        del settings["prior"]  # its constants are those of the latent space
    return [
        (name, _as_text(value))
        for name, value in settings.items()
        if value not in (None, ()) and value is not False
    ]


def _as_text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} = {_as_text(entry)}" for name, entry in value.items())
    if isinstance(value, tuple):
        return ", ".join(value)
    return f"{value:.6g}" if isinstance(value, float) else str(value)
