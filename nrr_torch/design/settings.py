"""Everything that a user can set, checked before any work is done."""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Real
from typing import Any

from nrr_torch.design.formula import Formula, RandomTerm, Variable, check_roles
from nrr_torch.design.parser import parse
from nrr_torch.errors import NrrError, check_choice, check_whole, unknown

BACKENDS = ("auto", "numba", "triton", "torch", "polyagamma")
MOST_RANK = 24


@dataclass(frozen=True)
class Prior:
    """The constants of the latent models' priors.

    Give any of them to a fit by name, as in `prior={"edge_sd": 0.2}`, and read them back from
    `fit.settings.prior`. All must be finite, `q` above 1, and the rest but `mu_z` above 0. `a` and
    `q` belong to the paper's model alone, and `centre_sd`, `edge_sd`, `block_sd` and `latent_sd` to
    the calibrated one. The marginal model takes none.

    Attributes:
        mu_z: The prior mean of each edge's intercept Z. In the calibrated model, that of the
            intercepts' common mean.
        sigma_z: The sd of that prior. The default is the square root of 10.
        a: With `q`, the shrinkage of the dictionary's factors: the precision of the k-th is
            Gamma(a q^(3(k - 1)), q^(2(k - 1))).
        q: How much faster each later factor is shrunk.
        centre_sd: The prior sd of a region's mean latent coordinates. For weighted edges it is
            multiplied by 10.
        edge_sd: The scale of a trait's effect on a single edge that has one.
        block_sd: The scale of a trait's effect on a block.
        latent_sd: The scale of a trait's effect on the latent factors.
        noise_sd: For weighted edges, the scale of the noise: each edge's precision is
            Gamma(1, noise_sd^2).
    """

    mu_z: float = 0.0
    sigma_z: float = math.sqrt(10)
    a: float = 2.0
    q: float = 2.0
    centre_sd: float = 1.5
    edge_sd: float = 0.4
    block_sd: float = 0.1
    latent_sd: float = 0.1
    noise_sd: float = 0.3

    def __post_init__(self) -> None:
        lower_limits = {"mu_z": -math.inf, "q": 1.0}
        for constant in fields(self):
            _make_float(self, constant.name, above=lower_limits.get(constant.name, 0.0))


@dataclass(frozen=True)
class Settings:
    """The options of the model and the sampler that a fit or a validation used.

    There is an attribute for each such keyword of `nrr.fit`. In `fit.settings` the defaults are
    filled in, as in `fit.settings.rank` and `fit.settings.prior.edge_sd`, and a fit with its
    `draws` and `thin` repeats the same draws. Before that, None stands for a default that depends
    on the model or the data.

    Attributes:
        trait: The column of interest, or a tuple of several, or None with a formula. `traits` is
            always a tuple.
        model: `"marginal"`, `"calibrated"` or `"paper"`.
        rank: The number R of a latent model's dimensions, at most 24.
        dictionary: The number K of factors through which they vary, at most 24.
        kappa: How fast the curves may change, in the units of the one numeric trait of interest.
        prior: The priors' constants, as a `Prior`.
        chains: The number of independent Markov chains.
        warmup: The sweeps that are dropped at the start.
        draws: The draws kept in each chain.
        thin: The sweeps from one draw to the next.
        max_sweeps: The most sweeps of each chain, in a run that goes on until it converges.
        seed: The seed. The same settings and backend give the same draws.
        device: The torch device, as text.
        threads: The number of CPU threads.
        backend: Which kernels make the passes over the edges.
        adjust: The confounds' columns.
        categorical: The columns whose numbers name levels.
        group: The column that a person's scans, or relatives, share.
        fisher: Whether correlations are fitted as Fisher's z.
        drop_missing: Whether subjects who lack a value that the fit reads are left out.
        formula: The terms and random terms as in R, in place of `trait`.
        log: The u with which continuous weights are fitted as log(1 + weight / u), or False.
    """

    trait: str | tuple[str, ...] | None = None
    model: str = "calibrated"
    rank: int | None = None
    dictionary: int | None = None
    kappa: float | None = None
    prior: Prior = field(default_factory=Prior)
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    thin: int | None = None
    max_sweeps: int | None = None
    seed: int = 0
    device: str = "cpu"
    threads: int | None = None
    backend: str = "auto"
    adjust: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    group: str | None = None
    fisher: bool = False
    drop_missing: bool = False
    formula: str | None = None
    log: bool | float | None = None

    def __post_init__(self) -> None:
        self._check_columns()
        for name in ("fisher", "drop_missing"):
            value = getattr(self, name)
            if not isinstance(value, bool):
                raise NrrError(f"{name} must be True or False, not {value!r}.")
        check_choice("backend", self.backend, BACKENDS)
        self._check_numbers()

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Settings":
        """Settings from keywords, as given by a user or stored by a run. None is the default."""
        _check_field_names("option", options, cls)
        given = {name: value for name, value in options.items() if value is not None}
        prior = given.get("prior", Prior())
        if isinstance(prior, Mapping):
            _check_field_names("prior setting", prior, Prior)
            given["prior"] = Prior(**prior)
        elif not isinstance(prior, Prior):
            raise NrrError(f"prior must be settings by name, as in {{'a': 2}}, not {prior!r}.")
        if "device" in given:
            given["device"] = str(given["device"])
        return cls(**given)

    @cached_property
    def parsed(self) -> Formula:
        """The formula, or the one that `trait` stands for, with any `group` in it."""
        if self.formula is None:
            names = _column_names("trait", self.trait)
            formula = Formula(tuple((Variable(name, curve=True),) for name in names))
        else:
            formula = parse(self.formula)
        if self.group is None or self.group in formula.groups:
            return formula
        intercept = RandomTerm(groups=(self.group,))
        return formula._replace(random=(*formula.random, intercept))

    @property
    def traits(self) -> tuple[str, ...]:
        """The names of the terms of interest: always a tuple, however many there are."""
        return self.parsed.names

    @property
    def columns(self) -> list[str]:
        """The columns of the cohort's traits that the fit reads."""
        in_terms = [variable.column for variable in self.parsed.variables]
        return list(dict.fromkeys([*in_terms, *self.adjust, *self.parsed.groups]))

    def _check_columns(self) -> None:
        """Put the options that name columns in their usual forms, and refuse two roles for one."""
        traits = _column_names("trait", self.trait)
        _set(self, "trait", traits[0] if len(traits) == 1 else traits or None)
        _set(self, "adjust", _column_names("adjust", self.adjust))
        _set(self, "categorical", _column_names("categorical", self.categorical))
        if not isinstance(self.group, str | None):
            raise NrrError(f"group takes the name of one column, not {self.group!r}.")
        used = [*traits, *self.adjust, *_column_names("group", self.group)]
        for name in used:
            if used.count(name) > 1:
                raise NrrError(
                    f"{name!r} is given more than once among trait, adjust and group. Give it once."
                )
        if traits and self.formula is not None:
            raise NrrError(
                f"A formula holds all the terms of interest. Put {traits[0]!r} in it, and leave "
                "out --trait (trait=)."
            )
        check_roles(self.parsed, self.adjust)

    def _check_numbers(self) -> None:
        _make_int(self, "chains", least=1)
        _make_int(self, "seed", least=0, most=2**63 - 1)
        for name, least in {"warmup": 0, "draws": 1, "thin": 1, "threads": 1}.items():
            if getattr(self, name) is not None:
                _make_int(self, name, least=least)
        for name in ("rank", "dictionary"):
            if getattr(self, name) is not None:
                _make_int(self, name, least=1, most=MOST_RANK)
        if not isinstance(self.log, bool | None):
            _make_float(self, "log", above=0.0)
        if self.kappa is not None:
            _make_float(self, "kappa", above=0.0)
        if self.max_sweeps is not None:
            _make_int(self, "max_sweeps", least=1)


def options_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a call's arguments that are settings."""
    names = [setting.name for setting in fields(Settings)]
    return {name: arguments[name] for name in names if name in arguments}


def _set(frozen: object, name: str, value: object) -> None:
    """Set a field of a frozen dataclass, while it is being built."""
    object.__setattr__(frozen, name, value)


def _make_int(owner: object, name: str, **limits: int) -> None:
    """Check a field against its limits, and store it as a plain int, which JSON can hold."""
    value = getattr(owner, name)
    check_whole(name, value, **limits)
    _set(owner, name, int(value))


def _make_float(owner: object, name: str, above: float) -> None:
    """Check that a field is finite and above a limit, and store it as a plain float."""
    value = getattr(owner, name)
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not above < float(value) < math.inf:
        limit = f" above {above:g}" if above > -math.inf else ""
        raise NrrError(f"{name} must be a finite number{limit}, not {value!r}.")
    _set(owner, name, float(value))


def _column_names(option: str, given: object) -> tuple[str, ...]:
    """What an option names: no column, one, or several in order."""
    if given is None:
        return ()
    if isinstance(given, str):
        return (given,)
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, Set) else [given]
    if not all(isinstance(name, str) for name in names):
        raise NrrError(
            f"{option} takes the name of a column of the cohort's traits, or a list of names, not "
            f"a {type(given).__name__} of other things."
        )
    return tuple(map(str, names))


def _check_field_names(kind: str, given: Mapping[str, Any], owner: type) -> None:
    valid = [declared.name for declared in fields(owner)]
    for name in given:
        if name not in valid:
            raise unknown(kind, name, valid)
