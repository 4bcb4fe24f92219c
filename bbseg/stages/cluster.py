"""Joining the supervoxels into neurons."""

from bbseg.config import Settings
from bbseg.execution.runner import Runner
from bbseg.graph.neurons.network import Judge
from bbseg.io.store import Store
from bbseg.stages.clustering import cutting, deciding, growing, paper_cut
from bbseg.stages.clustering.turns import Turns

CUTS = 2


def run(runner: Runner, store: Store, settings: Settings, judge: Judge | None = None) -> None:
    """`store` is the working store. Training gives a `judge` of its own."""
    turns = Turns(runner, store, settings, judge or Judge())
    if not growing.learn_stack(turns):
        deciding.label_nothing(store)
        return
    if settings.clustering.affinity == "paper" and paper_cut.run(runner, store, settings):
        turns.each_part("links", growing.take_paper_cut, turns.now.states)
    else:
        turns.each_part("grow", growing.grow_part, turns.now.states)
        turns.take(deciding.join_all)
        for _ in range(CUTS):
            if not cutting.cut_seams(turns):
                break
        turns.take(deciding.keep_neurons)
        while settings.neurons and cutting.cut_seams(turns, settings.neurons):
            pass
    deciding.label(turns)
