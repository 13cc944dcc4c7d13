"""Which categoricals drop a level in which term.

formulaic finds a coding of full rank. R's rule usually spans the same columns; where it spans
fewer, the formula means R's model.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import product
from typing import Any

import pandas as pd
from formulaic import Formula

from qmixed.design.syntax.terms import Term

Product = list[tuple[int, bool]]  # variables, and whether each drops a level
Atom = frozenset[int]  # a product in which every categorical drops a level


def _full_rank_products(
    terms: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...]
) -> list[list[Product]]:
    """Ask formulaic, on a token frame, which categoricals drop a level in which term."""
    frame = pd.DataFrame(
        {
            f"v{k}": pd.Categorical(["a", "b"]) if kind else [1.0, 2.0]
            for k, kind in enumerate(categorical)
        }
    )
    text = " + ".join(["0", *(":".join(f"v{k}" for k in term) or "1" for term in terms)])
    matrix: Any = Formula(text, _ordering="none").get_model_matrix(frame, output="numpy")
    return [
        [
            [(int(part.factor.expr[1:]), part.reduced) for part in scoped.factors]
            for scoped in term.scoped_terms
        ]
        for term in matrix.model_spec.structure
    ]


def _atoms(factors: Product, categorical: tuple[bool, ...]) -> list[Atom]:
    """A categorical with all its levels spans the columns with its contrasts, and those without."""
    choices = [[(), (k,)] if categorical[k] and not reduced else [(k,)] for k, reduced in factors]
    return [frozenset(k for part in parts for k in part) for parts in product(*choices)]


def _as_r_codes(terms: tuple[Term, ...], categorical: tuple[bool, ...]) -> list[Product]:
    """A factor drops a level if some earlier term contains the rest of its own."""
    products = []
    needs_constant = () not in terms
    for place, term in enumerate(terms):
        factors = []
        for k in sorted(term):
            rest = set(term) - {k}
            reduced = categorical[k] and (not rest or any(rest <= set(t) for t in terms[:place]))
            if categorical[k] and needs_constant:
                reduced = needs_constant = False
            factors.append((k, reduced))
        products.append(sorted(factors, key=lambda factor: term.index(factor[0])))
    return products


@lru_cache(maxsize=256)
def code_terms(terms: tuple[Term, ...], categorical: tuple[bool, ...]) -> list[list[Product]]:
    """Return each term as products of variables whose columns are independent."""
    by_r = _as_r_codes(terms, categorical)
    seen = set[Atom]()
    products = []
    for factors in by_r:
        atoms = _atoms(factors, categorical)
        new = [atom for atom in atoms if atom not in seen]
        split = [[(k, categorical[k]) for k, _ in factors if k in atom] for atom in new]
        products.append([factors] if new == atoms else split)
        seen.update(new)
    if all(len(term) < 2 or not any(categorical[k] for k in term) for term in terms):
        return products
    whole = {atom for term in terms for atom in _atoms([(k, False) for k in term], categorical)}
    return _full_rank_products(terms, categorical) if seen == whole else products
