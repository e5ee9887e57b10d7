"""The best dispatch of fixed sets under a formulation's own rows, for rules that no merit order can follow."""

import numpy as np

from fcuc_bench.baselines.mip.backend import optimise
from fcuc_bench.baselines.mip.expression import as_expr
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import generation, output_blocks
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.baselines.mip.refinement import Refined
from fcuc_bench.baselines.settings import Search
from fcuc_bench.support.arrays import Bools, Ints


def dispatch_by_rows(problem: Problem, hour: Ints, online: Bools, search: Search) -> Refined:
    """Each set is a MIP of its own, as a solver would branch on all of them at once."""
    search.require_continuous()
    _, high_mw, fits = problem.ranges(hour, online)
    refined, todo = Refined(np.zeros(online.shape), np.where(fits, -np.inf, np.inf)), np.flatnonzero(fits)
    for rows in todo[:, None]:
        model, system = Model(), problem.scenario.system
        fleet = output_blocks(model, problem.scenario, as_expr(online[rows]), hour[rows])
        generation(model, problem.scenario, fleet)
        model.add(fleet.output_mw <= high_mw[rows], where=online[rows] & (high_mw[rows] < system.p_max_mw))
        model.pay(problem.ufls_eur_per_mw_h * problem.unit_rows(model, fleet))
        answer = optimise(model, search.exact())
        if answer.values is not None:
            refined.dispatch_mw[rows] = answer[fleet.output_mw]
        refined.bound_eur[rows] = answer.bound
    return refined
