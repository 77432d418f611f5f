"""Preparing a model for sampling."""

from dataclasses import dataclass

from airkrige.models.problem import Problem


@dataclass(frozen=True)
class Setup:
    """A model's problem."""

    problem: Problem
