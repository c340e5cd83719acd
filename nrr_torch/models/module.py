"""A fit as a torch module, from traits to expected networks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.cohort.trait import Trait, level_name
from nrr_torch.design.problem import Given, Problem
from nrr_torch.errors import NrrError, check_choice, listing


class ExpectedNetworks(nn.Module, ABC):
    """A `torch.nn.Module` from trait values to a new subject's expected network.

    `Fit.to_module` makes one. It gives what `fit.predict(...).mean` does, and can be differentiated
    in the traits: only once, for binary edges. Unlike `predict`, it does not warn outside a trait's
    observed range.

    The posterior draws are buffers, and there are no parameters. Time grows with the draws, so
    `fit.to_module(draws=100)` is quicker. `.to()` moves the draws and the work on them. The traits'
    basis would lose its digits in float32, so it stays in float64 on the CPU.

    The `state_dict` holds the draws, the basis and the subjects' trait values. To load one, make
    the module from the same run, with the same `draws`.

    Attributes:
        traits: The names of the traits of interest, and then of the confounds.
        levels: Each categorical trait's levels, by its name, in the order of their codes.
    """

    def __init__(self, problem: Problem, draws: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._design = problem.design
        self._layout = problem.layout
        self._scale = problem.scale
        traits = self._design.by_name
        self.traits = tuple(traits)
        self.levels = {name: trait.levels for name, trait in traits.items() if trait.levels}
        self.draws = nn.Module()
        for name, values in draws.items():
            self.draws.register_buffer(name, values)

    @abstractmethod
    def _mean_edges(self, draws: Mapping[str, Tensor], given: Given) -> Tensor:
        """The expected edges [points, pairs], on the working scale and in the buffers' dtype.

        A model's subclass reads only its buffers, `_design`, `_layout` and `_scale`. The result is
        on the buffers' device.
        """

    def forward(self, traits: Tensor | Mapping[str, Any]) -> Tensor:
        """Give the expected network at each point.

        Args:
            traits: Values `[points]` by name; or one tensor `[points, traits]` with the columns of
                `self.traits`; or `[points]` for the only trait of interest. A categorical trait
                takes its levels, or in a tensor their positions in `self.levels[name]`. Traits
                that are left out are as in the cohort.

        Returns:
            The networks `[points, V, V]`, in the dtype and on the device of the module.

        Raises:
            NrrError: If a trait or a level is not the fit's, a value is not finite, or the shapes
                do not match.
        """
        draws = dict(self.draws.named_buffers())
        mean = self._mean_edges(draws, self._read_traits(traits))
        return to_matrices(self._scale.family.shown(mean), 0, self._layout.directed)

    def _read_traits(self, traits: Any) -> dict[str, Tensor]:
        """What `forward` was given, checked, as float64 values [points] by name."""
        if isinstance(traits, Tensor):
            traits = self._name_columns(traits)
        if not hasattr(traits, "items") or not len(traits):
            raise NrrError(f"Give a tensor, or values by name, as in {{{self.traits[0]!r}: x}}.")
        known = self._design.by_name
        given = {}
        for name, values in traits.items():
            check_choice("trait of this fit named", name, self.traits)
            given[name] = _read_values(known[name], values)

        lengths = {name: len(values) for name, values in given.items()}
        if len(set(lengths.values()) - {1}) > 1:  # a single value is repeated
            counts = listing(f"{length} of {name}" for name, length in lengths.items())
            raise NrrError(f"The traits have different numbers of values: {counts}.")
        return dict(zip(given, torch.broadcast_tensors(*given.values()), strict=True))

    def _name_columns(self, traits: Tensor) -> dict[str, Tensor]:
        if traits.ndim == 2 and traits.shape[1] == len(self.traits):
            return dict(zip(self.traits, traits.unbind(1), strict=True))
        if traits.ndim < 2 and len(self._design.traits) == 1:
            return {self.traits[0]: traits}
        raise NrrError(
            f"The traits have shape {tuple(traits.shape)}. Give [points, {len(self.traits)}], with "
            f"the columns {listing(self.traits)}, or values by name."
        )

    def _float64_parts(self) -> list[Tensor]:
        """Every float64 number of the scale and the design, in a fixed order."""
        parts: list[Any] = [self._scale.centre, self._scale.spread, self._design.mixing]
        for term in self._design.factors:
            parts.append(term.trait.values)
            parts.extend(getattr(term.basis, field.name) for field in fields(term.basis))
        return [torch.as_tensor(part, dtype=torch.float64, device="cpu") for part in parts]

    def _set_float64_parts(self, parts: list[Any]) -> None:
        """Put back what `_float64_parts` lists."""
        centre, spread, mixing, *of_terms = parts
        terms = []
        for term in self._design.factors:
            trait = replace(term.trait, values=of_terms.pop(0))
            basis_fields = {field.name: of_terms.pop(0) for field in fields(term.basis)}
            terms.append(term._replace(trait=trait, basis=replace(term.basis, **basis_fields)))
        self._scale = replace(self._scale, centre=centre, spread=spread)
        self._design = self._design.with_factors(terms, mixing)

    def get_extra_state(self) -> Tensor:
        """Give `state_dict` the float64 numbers that are not buffers."""
        # One plain tensor, so that safetensors can save it too.
        return torch.cat([part.flatten() for part in self._float64_parts()])

    def set_extra_state(self, state: Tensor) -> None:
        """Take those numbers from `load_state_dict`."""
        old_parts = self._float64_parts()
        sizes = [part.numel() for part in old_parts]
        if state.shape != (sum(sizes),) or state.dtype != torch.float64:
            raise NrrError(
                "This state is from a fit of other subjects or traits, or has lost its float64. "
                "Make the module from the state's own run: nrr.open_run(...).to_module()."
            )
        flat_parts = state.to("cpu", copy=True).split(sizes)
        new_parts = [
            flat.view_as(old) if old.ndim else flat.item()
            for flat, old in zip(flat_parts, old_parts, strict=True)
        ]
        self._set_float64_parts(new_parts)

    def extra_repr(self) -> str:
        """Name the traits, the number of regions and the family, for `repr`."""
        layout = self._layout
        return f"traits={self.traits}, regions={layout.regions}, family={layout.family.name!r}"


def _read_values(trait: Trait, given: Any) -> Tensor:
    """One trait's values, checked: float64 [points] on the CPU, still in the caller's graph."""
    if trait.levels and not isinstance(given, Tensor):
        labels = [level_name(level) for level in np.array(given, object, ndmin=1)]
        for label in labels:
            check_choice(f"level of {trait.name}", label, trait.levels)
        given = [trait.levels.index(label) for label in labels]
    try:
        values = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given, float))
    except (TypeError, ValueError):
        values = torch.zeros(0)  # refused below
    values = torch.atleast_1d(values.cpu().double())
    if values.ndim != 1 or not len(values) or not values.isfinite().all():
        raise NrrError(f"The values of {trait.name!r} must be a row of finite numbers: {given!r}.")
    if trait.levels and not torch.isin(values, trait.values).all():
        raise NrrError(
            f"In a tensor, {trait.name!r} takes the codes 0 to {len(trait.levels) - 1}, for "
            f"{listing(trait.levels)}."
        )
    return values
