"""The methods paragraph and the settings."""

from dataclasses import asdict
from importlib import metadata

from nrr_torch.design import describe
from nrr_torch.design.basis import Basis
from nrr_torch.design.problem import Problem
from nrr_torch.design.spline import SplineBasis
from nrr_torch.errors import counted
from nrr_torch.permutation.edges import PERMUTATIONS
from nrr_torch.permutation.subnetworks import subnetwork_permutations
from nrr_torch.report.style import Units
from nrr_torch.report.wording import effect_meaning, joined
from nrr_torch.results.effects import minimum_effects
from nrr_torch.results.findings import FDR
from nrr_torch.results.results import Results, analysis_of
from nrr_torch.results.subnetworks import THRESHOLD


def software() -> str:
    try:
        return f"nrr-torch {metadata.version('nrr-torch')}"
    except metadata.PackageNotFoundError:
        return "nrr-torch"


def methods(fit: Results) -> str:
    """A paragraph for a paper's methods section."""
    problem, own = analysis_of(fit).problem, analysis_of(fit).posterior.model.methods()
    held = 0 if problem.held_out is None else int(problem.held_out.sum())
    sentences = [
        *_design(problem),
        problem.family.words.transform,
        *own.sentences,
        f"We held out {counted(held, 'observed edge')} from the fit." * bool(held),
        *_sampling(fit, own.sampler),
        *_findings(fit),
        *_permutations(fit),
    ]
    return " ".join(filter(None, sentences))


def _design(problem: Problem) -> list[str]:
    settings, cohort, design = problem.settings, problem.cohort, problem.design
    kind = f"{'directed ' * cohort.directed}{problem.family.words.networks}"
    groups = [f"{counted(x.count, 'group')} by {x.name}" for x in problem.groupings]
    curve = "a smooth curve, from a Gaussian process with a squared-exponential kernel"
    spline = "a natural cubic spline"
    forms: dict[str, list[str]] = {
        form: [] for form in ("a categorical variable", "a straight line", curve, spline)
    }
    for term in (each.factors[0] for each in design.terms if len(each.factors) == 1):
        if isinstance(term.basis, Basis) and term.orders.any():
            forms[curve].append(f"{term.name} (decay {term.basis.kappa:.3g})")
        elif isinstance(term.basis, SplineBasis):
            forms[spline].append(f"{term.name} ({len(term.orders)} degrees of freedom)")
        else:
            forms["a categorical variable" if term.trait.levels else "a straight line"].append(
                term.name
            )
    fitted = [f"{joined(x)}{' each' * (len(x) > 1)} as {form}" for form, x in forms.items() if x]
    return [
        f"We related {len(cohort):,} {kind} networks, on {len(cohort.regions):,} regions"
        f"{f' and in {joined(groups)}' * bool(groups)}, to "
        f"{joined([trait.name for trait in design.traits])} by Bayesian network-response "
        f"regression (Wang et al., 2017), using {software()}.",
        f"We adjusted for {joined(settings.adjust)}." if settings.adjust else "",
        f"We fitted {'; '.join(fitted)}.",
        describe.methods(problem),
        *describe.random_sentences(problem) * bool(settings.formula),
    ]


def _sampling(fit: Results, sampler: str) -> list[str]:
    settings, diagnostics = fit.settings, fit.diagnostics()
    chains, draws = analysis_of(fit).posterior.shape
    return [
        f"We ran {counted(chains, 'chain')} of {sampler}, dropped "
        f"{counted(settings.warmup or 0, 'warm-up sweep')}, and kept {counted(draws, 'draw')} a "
        f"chain, one every {counted(settings.thin or 1, 'sweep').removeprefix('1 ')}.",
        "Convergence was judged by rank-normalised split R-hat and bulk effective sample size "
        "(Vehtari et al., 2021).",
        str(diagnostics).replace("Converged:", "The chains converged:")
        if diagnostics.converged
        else f"The run did not pass these checks. {' '.join(diagnostics.problems)}",
    ]


def _findings(fit: Results) -> list[str]:
    problem = analysis_of(fit).problem
    of_edge, of_mean = minimum_effects(problem.scale)
    groupings = list(problem.blocks.table["grouping"].unique())
    blocks = f" and of each block of edges between two groups by {joined(groupings, 'or')}"
    rest = ", with the other variables distributed as in the cohort" * (
        len(problem.design.terms) > 1
    )
    turning = any(term.orders.any() for term in problem.design.of_interest)
    return [
        f"An effect is {effect_meaning(fit)}, for a new subject{rest}.",
        "We estimated it for each edge, and for the mean of each region's edges"
        f"{blocks * bool(groupings)}.",
        "We give posterior means and 95% highest-density intervals, and standardise an effect by "
        "the residual standard deviation among subjects.",
        f"A finding is the claim that an effect exceeds {of_edge:.2g} in {Units.of(fit).working} "
        f"({of_mean:.2g} for a mean of edges) in one direction"
        f"{', or that a curve turns by as much' * turning}.",
        "Claims were accepted in order of their posterior error probability, while that was at "
        f"most {2 * FDR:g} and the expected false discovery rate at most {FDR:.0%} "
        "(Newton et al., 2004), separately for each level"
        f"{' and contrast' * (len(problem.contrasts) > 1)}.",
        f"A finding's interval also had to exclude zero{', unless it was a turn' * turning}.",
        "With so few residuals, it also had to pass its own t-test at that false discovery rate "
        "(Benjamini and Hochberg, 1995)." * analysis_of(fit).posterior.model.needs_t_tests(),
        "The change in a sum of counts was estimated by least squares on log(1 + sum), with a "
        "robust interval." * problem.family.counted,
    ]


def _permutations(fit: Results) -> list[str]:
    analysis, problem = analysis_of(fit), analysis_of(fit).problem
    test, pairs = analysis.omnibus_tests[0], len(problem.blocks.cell)
    what = "each term" if len(problem.design.of_interest) > 1 else test.trait
    kept = ["the other variables"] * (len(problem.design.terms) > 1)
    kept += [f"the groups by {each.name}" for each in problem.groupings[:1]]
    numeric = any(not each.levels for each in analysis.contrasts)
    return [
        f"An omnibus test of {what} on the whole network used {test.permutations:,} permutations"
        + f"; findings were reported only if its p-value was at most {FDR:g}" * test.gated
        + ".",
        "Subnetworks were found by the network-based statistic (Zalesky et al., 2010): components "
        f"of edges whose least-squares t{', for a straight line in a numeric trait,' * numeric} "
        f"passed {THRESHOLD} in one direction were judged by their extent, two-sided, against "
        f"{subnetwork_permutations(len(problem.cohort), pairs):,} permutations of the residuals "
        "(Freedman and Lane, 1983).",
        f"Permutation p-values of single edges and of means come from {PERMUTATIONS:,} "
        "permutations, with a step-down adjustment for the familywise error rate (Westfall and "
        "Young, 1993).",
        f"Permutations allowed for {joined(kept)}, by exchangeability blocks." * bool(kept),
        "Each test was also made by flipping the residuals' signs, which allows for unequal "
        "variances (Winkler et al., 2014). The larger p-value was taken, or that of the flips "
        "where subjects could not be exchanged.",
    ]


def settings_used(fit: Results) -> list[tuple[str, str]]:
    """Each keyword of `fit` that has a value."""

    def text(value: object) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{name} = {text(each)}" for name, each in value.items())
        if isinstance(value, tuple):
            return ", ".join(value)
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    given = asdict(fit.settings)
    if fit.settings.rank is None:
        del given["prior"]  # its constants are those of the latent space
    return [
        (name, text(value))
        for name, value in given.items()
        if value not in (None, ()) and value is not False
    ]
