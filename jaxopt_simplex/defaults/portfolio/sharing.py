"""The one rule by which stages share the evaluations: by what each has lately gained.

A gain is the share of the way to the best value that a stage's own record has come. So it needs no
unit, and a stage that is still behind earns its turns while it is catching up.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.arrays import argmin, divide, where


class Accounts(NamedTuple):
    """One entry for each stage."""

    records: Array  # the least value that it has led to
    gains: Array  # lately
    costs: Array  # lately, in turns of the usual length
    balances: Array  # what it is owed
    weights: Array  # before its gains count
    lengths: Array  # of its last turn
    total: Array


class Turn(NamedTuple):
    value: Array  # that it led to
    improved: Array  # the best value
    best: Array
    ordinary: Array  # a minimum that came easily; inf if there is none yet


@dataclasses.dataclass(frozen=True)
class Sharing:
    favour: float = 6.0  # the stage that gains fastest has its weight raised by this many times
    lead: float = 0.7  # the stage with the best record counts as gaining at this share of that pace
    memory: float = 0.3  # gains and costs fade by a factor of e over this share of the search
    #: A gain at the best value is set against this share of its lead over an ordinary minimum.
    depth: float = 0.1
    least: float = 0.03  # the gain for each turn that improves the best value at all
    slight: float = 0.005  # a gain for each turn, below which no stage is much favoured

    def open(self, weights: Array, lengths: Array) -> Accounts:
        zeros = jnp.zeros_like(weights)
        return Accounts(zeros + jnp.inf, zeros, zeros, zeros, weights, lengths, zeros[0])

    def shares(self, accounts: Accounts) -> Array:
        """Of the evaluations to come."""
        rates = accounts.gains / (accounts.costs + 1)
        relative = rates / (jnp.max(rates) + self.slight)
        leads = (accounts.records <= jnp.min(accounts.records)) & (accounts.records < jnp.inf)
        relative = jnp.maximum(relative, where(leads, self.lead, 0))
        weights = accounts.weights * (1 + self.favour * relative**2)
        return weights / jnp.sum(weights)

    def next(self, accounts: Accounts) -> Array:
        """The stage that will soonest have been owed another turn."""
        return argmin((accounts.lengths - accounts.balances) / self.shares(accounts))

    def book(self, accounts: Accounts, own: Array, cost: Array, turn: Turn) -> Accounts:
        """After a turn of the stage marked `own`."""
        value, improved, best, ordinary = turn
        before = where(accounts.records < jnp.inf, accounts.records, ordinary)
        way = before - best + where(ordinary < jnp.inf, self.depth * jnp.abs(ordinary - best), 0)
        gain = where(own & (value < before) & (way < jnp.inf), divide(before - value, way), 0)
        gain = where(own & improved, jnp.maximum(gain, self.least * cost), gain)
        total, paid = accounts.total + cost, where(own, cost, 0)
        kept = jnp.exp(-cost / (self.memory * total + 1))
        return Accounts(
            where(own, jnp.minimum(accounts.records, value), accounts.records),
            kept * accounts.gains + jnp.clip(gain, 0, 1),
            kept * accounts.costs + paid,
            accounts.balances + cost * self.shares(accounts) - paid,
            accounts.weights,
            where(own, cost, accounts.lengths),
            total,
        )
