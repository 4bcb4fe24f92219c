"""Joining the supervoxels into neurons."""

from bbseg.config import Settings
from bbseg.fibres.network import Judge
from bbseg.neurons.stage import cutting, deciding, growing, paper_cut
from bbseg.neurons.stage.rounds import Rounds
from bbseg.store.layout import Store
from bbseg.workers.runner import Runner


def run(runner: Runner, store: Store, settings: Settings, judge: Judge | None = None) -> None:
    """`store` is the working store. Training gives a `judge` of its own."""
    rounds = Rounds(runner, store, settings, judge or Judge())
    if not growing.learn_stack(rounds):
        deciding.label_nothing(store)
        return
    if settings.clustering.affinity == "paper" and paper_cut.run(runner, store, settings):
        rounds.each_part("links", growing.take_paper_cut, rounds.now.states)
    else:
        rounds.each_part("grow", growing.grow_part, rounds.now.states)
        rounds.take(deciding.find_neurons)
        if settings.neurons:
            rounds.unite()
            rounds.take(deciding.join_to_count)
            while cutting.cut_seams(rounds, settings.neurons):
                pass
    deciding.label(rounds)
