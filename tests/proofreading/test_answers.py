"""Questions and answers, on fibres that go through the whole pipeline."""

import shutil

import numpy as np
import pytest
from fake_result import labels
from twin_fibres import POINTS, segment

import bbseg
from bbseg.cli import main
from bbseg.store.layout import open_store

(A1, A2), (B1, B2), (C1, C2) = POINTS


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return segment(tmp_path_factory.mktemp("run") / "r", neurons=3).location


@pytest.fixture
def result(original, tmp_path):
    return bbseg.open_result(shutil.copytree(original, tmp_path / "r"))


def groups(result, *points):
    """The points, numbered by label in order of first appearance."""
    found = labels(open_store(result.location))[*np.transpose(points)].tolist()
    assert all(found)
    return [list(dict.fromkeys(found)).index(label) for label in found]


def test_answers_move_whole_pieces_and_keep_the_earlier_ones(result):
    result.answer(A1, A2, same=False)
    assert groups(result, A1, A2, (8, 6, 55), (8, 33, 8)) == [0, 1, 0, 1]
    result.answer(A1, B1, same=True)
    assert groups(result, A1, A2, B1, B2) == [0, 1, 0, 0]
    result.answer(B2, A2, same=True)  # which takes B2 away, since A1 and A2 must stay apart
    assert groups(result, A1, A2, B1, B2, C1, C2) == [0, 1, 0, 1, 2, 2]
    result.undo()
    assert groups(result, A1, A2, B1, B2) == [0, 1, 0, 0]


def test_a_later_answer_or_edit_overrules_an_earlier_answer(result):
    result.answer(A1, B1, same=True)
    result.answer(B1, A1, same=False)
    assert groups(result, A1, A2, B1, B2) == [0, 0, 1, 1]
    result.merge(np.asarray(result.neurons)[*np.transpose([A1, B1])])
    result.answer(A1, C1, same=True)
    assert groups(result, A1, B1, C1) == [0, 0, 0]


def test_a_removed_piece_comes_back_whole_but_is_not_asked_about(result):
    result.remove(np.asarray(result.neurons)[A1])
    assert all(0 not in question.neurons for question in result.questions())
    assert "had no label" in result.answer(A1, B1, same=True)
    assert groups(result, A1, (8, 6, 55), B1) == [0, 0, 0]


def test_no_question_comes_twice_and_the_right_answers_restore_the_neurons(result):
    truth, asked = np.asarray(result.neurons), []
    main(["edit", result.location, "--move", "8,42,20"])
    result.merge(truth[*np.transpose([A1, C1])])
    while questions := result.questions(1):
        (question,) = questions
        assert {question.a, question.b} not in asked and len(asked) < 60
        assert question.neurons == tuple(
            np.asarray(result.neurons)[p] for p in (question.a, question.b)
        )
        asked.append({question.a, question.b})
        result.answer(question.a, question.b, same=truth[question.a] == truth[question.b])
    assert groups(result, A1, A2, B1, B2, C1, C2) == [0, 0, 1, 1, 2, 2]


def test_answers_are_made_again_after_a_rerun_in_the_frame_of_the_whole_stack(result, capsys):
    main(["edit", result.location, "--apart", "8,6,20", "8,33,20"])
    main(["edit", result.location, "--same", "8,7.5,10", "8,12,10", "--um"])
    part = segment(result.location, neurons=3, roi=[(None, None), (2, None), (3, None)])
    points = np.subtract([A1, A2, B1, C1], part.first_voxel)
    assert groups(part, *points) == [0, 1, 2, 2]
    capsys.readouterr()
    main(["edit", result.location, "--questions", "1"])
    first = np.array(capsys.readouterr().out.split()[0].split(","), int)
    assert np.asarray(part.neurons)[*first - part.first_voxel]
