"""Backward and then forward selection of each benchmark's terms (Li et al., section 3).

A dropped term is held at zero and the network is solved again. Held terms become the datum: to
keep a free datum as well would claim that the moving benchmarks balance each other. Every test
uses the variance factor of the full model, which the choices cannot bias.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.ties import PRECEDENCE
from stream_adjust.analysis.deformation.forms import (
    block_cofactors,
    form_p,
    form_scale,
    gain_form,
    holding,
    joint_forms,
    term_rows,
)
from stream_adjust.analysis.study import table_of
from stream_adjust.model.result import Columns
from stream_adjust.noise.uncertainty import Uncertainty

_ONE_BY_ONE = 200  # with more terms, the least significant fifth of those that could go does so
_TRIED_IN_FULL = 32  # with more terms that could come back, a bound rules most of them out
_COLOURS = 7


class Choice(NamedTuple):
    """Columns that a benchmark keeps or drops together; they bring `base` back with them."""

    name: str
    columns: list[int]
    base: int | None = None  # the index of a choice that may go only after this one has


class Stepwise:
    """The selection, made on construction.

    Parameters
    ----------
    level
        The significance level of each test. By default it is the strictest, from `alpha` down to
        `alpha` over the number of terms, at which the dropped terms together stay insignificant.
        A fixed `alpha` keeps that share of a quiet network's terms, and a fixed strict level lets
        a gentle slope go one benchmark at a time.

    Attributes
    ----------
    solution, level
        The adjustment with the terms that are left, and the level that was used.
    dropped
        Per benchmark and choice, whether it is held at zero.
    """

    def __init__(self, full: Solution, choices: Sequence[Choice], level: float | None) -> None:
        self.full, self.choices, self.solution = full, choices, full
        self._zero = np.zeros(full.values.shape, bool)
        self.dropped = np.zeros((len(full.values), len(choices)), bool)
        self._log: list[tuple[str, int, int, float]] = []
        testable = int((~np.isnan(self.p_values())).sum())
        self._one_by_one = testable <= _ONE_BY_ONE
        self._loosest = level or full.prior.config.alpha
        self.level = level or self._loosest / max(testable, 1)
        if testable:
            self._anchor()
            while self._backward():
                pass
            while self._forward():
                pass

    def steps(self) -> Columns:
        """What was done, in order."""
        ids = self.full.prior.graph.benchmarks.ids
        rows = [(act, ids[node], self.choices[c].name, p) for act, node, c, p in self._log]
        return table_of(rows, action=str, id=str, term=str, p=float)

    def p_values(self) -> np.ndarray:
        """Per benchmark and choice, the p-value in the present solution; NaN if it has none."""
        p = np.empty(self.dropped.shape)
        for number, choice in enumerate(self.choices):
            p[:, number] = form_p(self.full, *joint_forms(self.solution, choice.columns, self.full))
        return p

    def _drop(self, action: str, nodes: np.ndarray, numbers: np.ndarray, p: np.ndarray) -> bool:
        """Hold terms, and with them any later, undetermined ones that would take their place."""
        full, zero, unknown = self.full, self._zero.copy(), ~self.solution.estimability.determined
        levels = np.array([PRECEDENCE[kind] for kind in full.terms.kinds])
        for node, number in zip(nodes, numbers, strict=True):
            columns = self.choices[number].columns
            zero[node] |= (levels > levels[columns[0]]) & unknown[node]
            zero[node, columns] = True
        trial = holding(full, zero)
        together = form_p(full, *gain_form(full, trial))
        if p.min() <= self._loosest and together < full.prior.config.alpha:
            return False
        self.solution, self._zero, self.dropped[nodes, numbers] = trial, zero, True
        self._log += [(action, *own) for own in zip(nodes, numbers, p, strict=True)]
        return True

    def _anchor(self) -> None:
        """In place of each datum condition, hold the datum point nearest the median motion."""
        datum, sets = self.full.estimability.datum, []
        distance = np.zeros(len(self._zero))
        for number, choice in enumerate(self.choices):
            for column in choice.columns:
                value, cofactor = self.full.evaluate(term_rows(self.full, column))
                label = np.where(datum.weight[:, column] > 0, datum.label[:, column], -1)
                own = np.full(len(distance), 1e12)
                for members in (np.flatnonzero(label == n) for n in np.unique(label[label >= 0])):
                    weights = datum.weight[members, column]
                    centre = np.quantile(
                        value[members], 0.5, weights=weights, method="inverted_cdf"
                    )
                    own[members] = (value[members] - centre) ** 2 / (cofactor[members].mean() or 1)
                    sets += [(members, number)] * (column == choice.columns[0])
                distance += own if (label >= 0).any() else 0.0
        if sets:
            nodes = np.array([members[distance[members].argmin()] for members, _ in sets])
            numbers = np.array([number for _, number in sets])
            self._drop("datum", nodes, numbers, np.full(len(sets), np.nan))

    def _backward(self) -> bool:
        p = self.p_values()
        for number, choice in enumerate(self.choices):
            if choice.base is not None:
                p[~np.isnan(p[:, number]), choice.base] = np.nan
        nodes, numbers = np.nonzero((p > self.level) & ~self.dropped)
        count = 1 if self._one_by_one else max(len(nodes) // 5, 1)
        p = p[nodes, numbers]
        worst = np.argsort(-p, kind="stable")[:count]
        while len(worst) and not self._drop("drop", nodes[worst], numbers[worst], p[worst]):
            if len(worst) == 1:
                self.level = float(p[worst[0]])
            worst = worst[: len(worst) // 2]
        return bool(len(worst))

    def _forward(self) -> bool:
        """Bring back the most significant term; of very many, each that is so in its turn."""
        held = [(int(node), int(number)) for node, number in np.argwhere(self.dropped)]
        if len(held) > _TRIED_IN_FULL or not self._one_by_one:
            ceilings = self._ceilings()
            bound = self._least_p(ceilings)
            held = sorted((own for own in held if bound[own] < self.level), key=bound.__getitem__)
        if self._one_by_one:
            best = min(held, key=lambda own: self._trial(*own)[:2], default=None)
            return best is not None and self._restore(*best)
        changed = False
        for own in held:
            if self.dropped[own] and bound[own] < self.level and self._restore(*own):
                changed, bound = True, self._least_p(ceilings)
        return changed

    def _freed(self, number: int) -> list[int]:
        base = self.choices[number].base
        return [number] if base is None else [base, number]

    def _columns(self, number: int) -> list[int]:
        return [column for own in self._freed(number) for column in self.choices[own].columns]

    def _trial(self, node: int, number: int) -> tuple[float, float, Solution]:
        """The p-value of bringing a term back, the change in `vᵀPv`, and the solution with it."""
        zero = self._zero.copy()
        zero[node, self._columns(number)] = False
        trial = holding(self.full, zero)
        change = trial.vtpv - self.solution.vtpv
        p = form_p(self.full, *gain_form(self.full, self.solution, trial))
        return float(np.nan_to_num(p, nan=1.0)), change, trial

    def _restore(self, node: int, number: int) -> bool:
        p, _, trial = self._trial(node, number)
        if restored := p < self.level * (1 - 1e-6):
            self._zero[node, self._columns(number)] = False
            self.dropped[node, self._freed(number)] = False
            self.solution = trial
            self._log.append(("restore", node, number, p))
        return restored

    def _ceilings(self) -> list[np.ndarray]:
        """Per choice and benchmark, cofactors no smaller than it would have if set free alone.

        Freeing others too only raises them, so a few solutions serve for all the benchmarks. With
        ground noise they are in the units of a standardised form.
        """
        count, size = len(self._zero), len(self.full.terms)
        nodes = np.flatnonzero(self.dropped.any(axis=1))
        nodes = nodes[np.argsort(self.full.estimability.component[nodes], kind="stable")]
        blocks, rows = np.zeros((count, size, size)), np.tile(np.eye(size), (count, 1, 1))
        for colour in range(_COLOURS):
            own, zero = nodes[colour::_COLOURS], self._zero.copy()
            zero[own] = False
            blocks[own] = block_cofactors(holding(self.full, zero), rows)[own]
        ceilings = []
        for freed in map(self._columns, range(len(self.choices))):
            stay = self._zero & ~np.isin(np.arange(size), freed)
            given = np.linalg.pinv(blocks * stay[:, :, None] * stay[:, None], 1e-8, hermitian=True)
            ceiling = (blocks[:, freed] - blocks[:, freed] @ given @ blocks)[:, :, freed]
            ceilings.append(self._standardised(ceiling, freed, stay))
        return ceilings

    def _standardised(self, ceiling: np.ndarray, freed: list[int], stay: np.ndarray) -> np.ndarray:
        """Freed terms have at least their benchmark's own noise, fitted without those that stay."""
        if (uncertainty := Uncertainty(self.full)).ground is None:
            return ceiling
        free = self.full.estimability.active & ~stay
        normals = self.full.system.weight.diagonal * free[:, :, None]
        fit = (np.linalg.pinv(normals * free[:, None], 1e-12, hermitian=True) @ normals)[:, freed]
        covariance = (
            uncertainty.scale**2 * ceiling + fit @ uncertainty.ground.fits.covariance @ fit.mT
        )
        return ceiling @ np.linalg.pinv(covariance, 1e-12, hermitian=True) @ ceiling

    def _least_p(self, ceilings: list[np.ndarray]) -> np.ndarray:
        """A floor under each held term's p-value, from its right-hand side `BᵀP (l - B y)`."""
        prior = self.solution.prior
        right = sum(
            own.right_hand_side / prior.factors.get(n, 1.0) for n, own in prior.normals.items()
        )
        right = right @ prior.terms.embedding(self.solution.terms)
        least = np.ones(self.dropped.shape)
        for number, choice in enumerate(self.choices):
            own = self._columns(number)
            gain = np.einsum("na,nab,nb->n", right[:, own], ceilings[number], right[:, own])
            large = gain > form_scale(self.full)[0] ** 2 / 4
            least[large, number] = form_p(self.full, gain[large], len(choice.columns))
        # Conditions act on the terms as well, so the benchmarks that they name are always tried.
        least[[s.benchmark for row in self.solution.system.conditions.rows for s in row]] = 0.0
        return least
