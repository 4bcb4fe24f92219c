"""Joining the supervoxels into neurons."""

from bbseg.config import Settings
from bbseg.execution.runner import Runner
from bbseg.io.store import Store
from bbseg.stages.clustering import cutting, growing, judging, paper_cut, sampling
from bbseg.stages.clustering.turns import Turns


def run(runner: Runner, store: Store, settings: Settings) -> None:
    how, turns = settings.clustering, Turns(runner, store, settings)
    if not sampling.learn(runner, store, how):
        judging.label_nothing(store)
        return
    if how.affinity == "paper" and paper_cut.run(runner, store, settings):
        growing.take_labels(runner, store, how)
    else:
        growing.grow(runner, store, how)
        judging.join_parts(turns)
        cutting.cut_seams(turns)
        judging.drop_debris(turns)
        cutting.cut_to_count(turns)
    judging.label(turns)
